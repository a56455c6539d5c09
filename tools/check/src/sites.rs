//! The places in a function that branch through a register, or sign a function pointer.
//!
//! An interrupt saves every register in writable memory, and its signature covers only x16 and x17. So a
//! sound place is one unbroken sequence that works in those two, and that is what is looked for.

use std::collections::BTreeSet;

use crate::audit::Flaw;
use crate::instruction::Instruction::{self, *};
use crate::instruction::{self, FAIL, X16, X17, successors};
use crate::one_key;

/// What a function pointer is signed for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Modifier {
    /// Its type, or for a label its function.
    Type(u16),
    /// A member with this constant, at some address.
    Member(u16),
}

/// One place.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Site {
    /// A branch that authenticates.
    Branch { modifier: Modifier, is_confined: bool },
    /// A branch that does not, but can only go where constants say: a switch, or a linker's veneer.
    Fixed,
    /// Any other that does not.
    Plain { links: bool },
    /// Any other that does.
    Loose,
    /// A constant address is signed.
    Constant(u64, Modifier),
    /// A pointer is authenticated for the first modifier, and signed for the second.
    Move(Modifier, Modifier),
    /// Anything else is signed as a function pointer.
    Oracle,
    /// With one key: another is applied, or a modifier may be that of another use.
    WrongSpace,
}

impl Site {
    /// What is wrong with it. Only in a kernel must a branch keep out of the lower half.
    pub fn flaw(self, is_in_kernel: bool) -> Option<Flaw> {
        match self {
            Self::Plain { .. } => Some(Flaw::PlainBranch),
            Self::Loose => Some(Flaw::WeakBranch),
            Self::Branch { is_confined: false, .. } if is_in_kernel => Some(Flaw::WeakBranch),
            Self::Oracle => Some(Flaw::SignsAddress),
            Self::WrongSpace => Some(Flaw::WrongModifier),
            _ => None,
        }
    }
}

/// `mvn x17, x16, asr #48`, and its like for the lower half.
const TOP_BITS: [u32; 2] = [0xaab0_c3f1, 0xd370_fe11];
/// `cbz x17, .+8`.
const PASS: u32 = 0xb400_0051;

/// Of Clang's switch: `cmp x16, #N` with N masked, `csel x16, x16, xzr, ls`, `ldrsw x16, [x17, x16, lsl #2]`
/// and `add x16, x17, x16`.
const COMPARE: (u32, u32) = (0xffc0_03ff, 0xf100_021f);
const CLAMP: u32 = 0x9a9f_9210;
const LOAD_ENTRY: u32 = 0xb8b0_7a30;
const ADD_ENTRY: u32 = 0x8b10_0230;

/// The sites of the function that `code` holds, each with its address.
pub fn function(code: &[u8], address: u64, has_one_key: bool) -> Vec<(u64, Site)> {
    let words = instruction::words(code);
    let at = |index: usize| address.wrapping_add(4 * index as u64);
    let code: Vec<_> =
        (0..words.len()).map(|index| Instruction::decode(words[index], at(index))).collect();
    let entries = entries(&words);
    let site = |index: usize| {
        let start = entries.range(..=index).next_back().copied().unwrap_or_default();
        let mut site = classify(&code[start..index], code[index]);
        if has_one_key {
            site = one_key::judge(&words[start..index], words[index], site);
        }
        Some((at(index), site?))
    };
    (0..code.len()).filter_map(site).collect()
}

/// The instructions that a direct branch leads to. None may be inside a sequence.
fn entries(words: &[u32]) -> BTreeSet<usize> {
    let branches = words.iter().enumerate().filter(|(_, word)| **word != PASS);
    let targets = |(index, word): (usize, &u32)| {
        let distances = successors(*word).into_iter().flatten().filter(|distance| *distance != 1);
        distances.filter_map(move |distance| index.checked_add_signed(distance as isize))
    };
    branches.flat_map(targets).collect()
}

/// What `last` is, given all that surely runs `before` it.
fn classify(before: &[Instruction], last: Instruction) -> Option<Site> {
    Some(match last {
        Plain { target: X16, links: false } if is_switch(before) || constant(before).is_some() => {
            Site::Fixed
        }
        Plain { links, .. } => Site::Plain { links },
        Authenticating { target: target @ (X16 | X17), modifier: Some(register) }
            if register == X16 + X17 - target =>
        {
            modifier(before, register).map_or(Site::Loose, |(before, modifier)| Site::Branch {
                modifier,
                is_confined: before.last() == Some(&Confine(target)),
            })
        }
        Authenticating { .. } => Site::Loose,
        Sign(X16, X17) => signing(before).unwrap_or(Site::Oracle),
        Sign(..) => Site::Oracle,
        _ => return None,
    })
}

/// The modifier that `code` ends by making in `register`, and the code before that.
fn modifier(code: &[Instruction], register: u32) -> Option<(&[Instruction], Modifier)> {
    match *code {
        [ref before @ .., Set { to, value }] if to == register => {
            Some((before, Modifier::Type(value)))
        }
        [ref before @ .., Copy(copy, _), Blend { to, value }] if [copy, to] == [register; 2] => {
            Some((before, Modifier::Member(value)))
        }
        [ref before @ .., Blend { to, value }] if to == register => {
            Some((before, Modifier::Member(value)))
        }
        _ => None,
    }
}

fn signing(code: &[Instruction]) -> Option<Site> {
    let (before, to) = modifier(code, X17)?;
    match *before {
        [ref before @ .., Authenticate(X16, X17), Other(top_bits), Other(PASS), Other(FAIL)]
            if TOP_BITS.contains(&top_bits) =>
        {
            Some(Site::Move(modifier(before, X17)?.1, to))
        }
        _ => Some(Site::Constant(constant(before)?, to)),
    }
}

/// The address that `code` ends by making in x16.
fn constant(code: &[Instruction]) -> Option<u64> {
    match *code {
        [.., Address { to: X16, address }] => Some(address),
        [.., Address { to: X16, address }, Add { to: X16, value }] => {
            Some(address.wrapping_add(value))
        }
        _ => None,
    }
}

fn is_switch(code: &[Instruction]) -> bool {
    // The table's address takes two instructions, whichever two the linker has left.
    matches!(
        *code,
        [
            ..,
            Other(compare),
            Other(CLAMP),
            Address { to: X17, .. } | Other(0xd503_201f),
            Address { to: X17, .. } | Add { to: X17, .. },
            Other(LOAD_ENTRY),
            Address { to: X17, .. },
            Other(ADD_ENTRY),
        ] if compare & COMPARE.0 == COMPARE.1
    )
}
