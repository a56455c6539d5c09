//! Shows that no signature can pass for another's, in code that has one key for every use.
//!
//! Each modifier that signs, or that a branch or a return trusts, must be made in x16 or x17 by an unbroken
//! sequence that fixes its space. An exception's signature covers those two registers.

use xomvisor_support::spaces::Space;

use super::kinds::{Modifier, Site};
use crate::a64::{self, Encoding};
use crate::instruction::{Instruction, LR, X16, X17, rd_of};

// How the modifier of a return address is made from its function's address.
/// `adr x16`, with any distance.
const ADDRESS: Encoding = Encoding::new(0x9f00_001f, 0x1000_0010);
/// `mov w17, wsp`.
const LOW_SP: u32 = 0x1100_03f1;
/// `eor x16, x16, x17, lsl #28`.
const MIX: u32 = 0xca11_7210;

// How the modifier of a frame's sum is made.
/// `and x16, x13, #(1 << 60) - 1`.
const CLEAR_TOP: u32 = 0x9240_edb0;
/// `orr x16, x16, #7 << 60`.
const MARK_SUM: u32 = 0xb244_0a10;

/// What `word` is, given the words that surely run `before` it, and the `site` that it would be if IA
/// signed nothing but function pointers.
pub fn judge(before: &[u32], word: u32, site: Option<Site>) -> Option<Site> {
    let is_sound = match Instruction::decode(word, 0) {
        Instruction::Sign(LR, modifier) | Instruction::Authenticate(LR, modifier) => {
            let is_sound = space(before, modifier).is_some_and(is_for_returns);
            return if is_sound { None } else { Some(Site::WrongSpace) };
        }
        Instruction::Sign(_, modifier) => match (space(before, modifier), site) {
            (None, _) => false,
            (Some(to), _) if is_for_returns(to) => false,
            (Some(to), Some(Site::Move(from, _))) => is_for_code(to) == has_code(from),
            (Some(to), _) if is_for_code(to) => true,
            (Some(_), _) => return None,
        },
        Instruction::Authenticating { .. } => match site {
            Some(Site::Branch { modifier, .. }) => has_code(modifier),
            _ => true,
        },
        // What comes of any other is a bare value, which the adversary could alter anyway.
        Instruction::Authenticate(..) => true,
        _ => !applies_a_key(word),
    };
    if is_sound { site } else { Some(Site::WrongSpace) }
}

fn is_for_returns(space: Space) -> bool {
    matches!(space, Space::NumberedReturns | Space::AddressedReturns)
}

fn is_for_code(space: Space) -> bool {
    matches!(space, Space::Types | Space::FunctionMembers)
}

fn has_code(modifier: Modifier) -> bool {
    match modifier {
        Modifier::Type(_) => true,
        Modifier::Member(constant) => Space::of(constant) == Some(Space::FunctionMembers),
    }
}

/// Whether an instruction signs or authenticates, other than to branch through a register.
fn applies_a_key(word: u32) -> bool {
    a64::PAC_OR_AUT.matches(word)
        || a64::PAC_OR_AUT_1716.matches(word)
        || a64::PAC_OR_AUT_LR.matches(word)
        || a64::RETAA_OR_RETAB.matches(word)
        || a64::LDRAA_OR_LDRAB.matches(word)
}

/// The space of the modifier that `code` leaves in `register`.
fn space(code: &[u32], register: u32) -> Option<Space> {
    if register != X16 && register != X17 {
        return None;
    }
    let computes = |word| a64::WITH_IMMEDIATE.matches(word) || a64::WITH_REGISTERS.matches(word);
    let last = code.iter().rposition(|&word| !computes(word) || rd_of(word) == register)?;
    match (&code[..last], code[last]) {
        // Code runs only in the upper half, where the top 4 bits of an address are set.
        (&[.., address, LOW_SP], MIX) if ADDRESS.matches(address) => Some(Space::AddressedReturns),
        ([.., CLEAR_TOP], MARK_SUM) => Some(Space::FrameSums),
        (_, word) => match Instruction::decode(word, 0) {
            Instruction::Set { .. } => Some(Space::Types),
            Instruction::Blend { value, .. } => Space::of(value),
            _ => None,
        },
    }
}
