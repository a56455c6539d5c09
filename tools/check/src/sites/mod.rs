//! The places in a function that branch through a register, or sign a function pointer.
//!
//! An interrupt saves every register in writable memory, and its signature covers only x16 and x17. So a
//! sound place is one unbroken sequence that works in those two, and that is what is looked for.

mod kinds;
mod one_key;

use std::collections::BTreeSet;

pub use self::kinds::{Modifier, Site};
use crate::a64::Encoding;
use crate::instruction::Instruction::{self, *};
use crate::instruction::{self, FAIL, NOP, X16, X17, successors};

/// `mvn x17, x16, asr #48`, and its like for the lower half.
const TOP_BITS: [u32; 2] = [0xaab0_c3f1, 0xd370_fe11];
/// `cbz x17, .+8`.
const PASS: u32 = 0xb400_0051;

// The parts of Clang's switch.
/// `cmp x16, #N`, for any N.
const COMPARE: Encoding = Encoding::new(0xffc0_03ff, 0xf100_021f);
/// `csel x16, x16, xzr, ls`.
const CLAMP: u32 = 0x9a9f_9210;
/// `ldrsw x16, [x17, x16, lsl #2]`.
const LOAD_ENTRY: u32 = 0xb8b0_7a30;
/// `add x16, x17, x16`.
const ADD_ENTRY: u32 = 0x8b10_0230;

/// The sites of the function that `code` holds, each with its address.
pub fn function(code: &[u8], address: u64, has_one_key: bool) -> Vec<(u64, Site)> {
    let words = instruction::words(code);
    let at = |index: usize| address.wrapping_add(4 * index as u64);
    let code: Vec<_> =
        (0..words.len()).map(|index| Instruction::decode(words[index], at(index))).collect();
    let entries = entries(&words);
    let mut sites = Vec::new();
    for index in 0..code.len() {
        let start = entries.range(..=index).next_back().copied().unwrap_or_default();
        let mut site = classify(&code[start..index], code[index]);
        if has_one_key {
            site = one_key::judge(&words[start..index], words[index], site);
        }
        if let Some(site) = site {
            sites.push((at(index), site));
        }
    }
    sites
}

/// The instructions that a direct branch leads to. None may be inside a sequence.
fn entries(words: &[u32]) -> BTreeSet<usize> {
    let mut entries = BTreeSet::new();
    for (index, &word) in words.iter().enumerate() {
        // The branch within a check is itself part of a sequence.
        if word == PASS {
            continue;
        }
        if let Some(distance) = successors(word).branch
            && distance != 1
            && let Some(target) = index.checked_add_signed(distance as isize)
        {
            entries.insert(target);
        }
    }
    entries
}

/// What `last` is, given all that surely runs `before` it.
fn classify(before: &[Instruction], last: Instruction) -> Option<Site> {
    Some(match last {
        Plain { target: X16, links: false } if is_switch(before) || constant(before).is_some() => {
            Site::Fixed
        }
        Plain { links, .. } => Site::Plain { links },
        Authenticating { target: X16, modifier: Some(X17) } => branching(before, X16, X17),
        Authenticating { target: X17, modifier: Some(X16) } => branching(before, X17, X16),
        Authenticating { .. } => Site::Loose,
        Sign(X16, X17) => signing(before).unwrap_or(Site::Oracle),
        Sign(..) => Site::Oracle,
        _ => return None,
    })
}

/// What a branch is that follows `code`, and authenticates `target` with the modifier in `register`.
fn branching(code: &[Instruction], target: u32, register: u32) -> Site {
    let Some((before, modifier)) = modifier(code, register) else { return Site::Loose };
    Site::Branch { modifier, is_confined: before.last() == Some(&Confine(target)) }
}

/// The modifier that `code` ends by making in `register`, and the code before that.
fn modifier(code: &[Instruction], register: u32) -> Option<(&[Instruction], Modifier)> {
    match *code {
        [ref before @ .., Set { to, value }] if to == register => {
            Some((before, Modifier::Type(value)))
        }
        [ref before @ .., Copy(copy, _), Blend { to, value }]
            if copy == register && to == register =>
        {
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
            let (_, from) = modifier(before, X17)?;
            Some(Site::Move(from, to))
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
            Address { to: X17, .. } | Other(NOP),
            Address { to: X17, .. } | Add { to: X17, .. },
            Other(LOAD_ENTRY),
            Address { to: X17, .. },
            Other(ADD_ENTRY),
        ] if COMPARE.matches(compare)
    )
}
