//! Shows that no signature can pass for another's, in code that has one key for every use.
//!
//! Each modifier that signs, or that a branch or a return trusts, must be made in x16 or x17 by an unbroken
//! sequence that fixes its space. An exception's signature covers those two registers.

use xomvisor_support::spaces::Space;

use crate::instruction::{Instruction, LR, X16, X17, field};
use crate::sites::{Modifier, Site};

/// `adr x16` with its distance masked, `mov w17, wsp` and `eor x16, x16, x17, lsl #28`.
const ADDRESS: (u32, u32) = (0x9f00_001f, 0x1000_0010);
const LOW_SP: u32 = 0x1100_03f1;
const MIX: u32 = 0xca11_7210;
/// `and x16, x13, #(1 << 60) - 1` and `orr x16, x16, #7 << 60`.
const CLEAR_TOP: u32 = 0x9240_edb0;
const MARK_SUM: u32 = 0xb244_0a10;

/// What `word` is, given the words that surely run `before` it, and the `site` that it would be if IA
/// signed nothing but function pointers.
pub fn judge(before: &[u32], word: u32, site: Option<Site>) -> Option<Site> {
    let is_sound = match Instruction::decode(word, 0) {
        Instruction::Sign(LR, modifier) | Instruction::Authenticate(LR, modifier) => {
            let is_sound = space(before, modifier).is_some_and(is_for_returns);
            return (!is_sound).then_some(Site::WrongSpace);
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

/// PAC* and AUT* with a register, the same in the HINT space, RETAA and RETAB, and LDRAA and LDRAB.
fn applies_a_key(word: u32) -> bool {
    word & 0xffff_c000 == 0xdac1_0000
        || word & 0xffff_ff3f == 0xd503_211f
        || word & 0xffff_ff1f == 0xd503_231f
        || word & 0xffff_fbff == 0xd65f_0bff
        || word & 0xff20_0400 == 0xf820_0400
}

/// The space of the modifier that `code` leaves in `register`.
fn space(code: &[u32], register: u32) -> Option<Space> {
    let computes = |word| word & 0x1c00_0000 == 0x1000_0000 || word & 0x0e00_0000 == 0x0a00_0000;
    let last = code.iter().rposition(|&word| !computes(word) || field(word, 0, 5) == register)?;
    match (&code[..last], code[last]) {
        _ if ![X16, X17].contains(&register) => None,
        // Code runs only in the upper half, where the top 4 bits of an address are set.
        (&[.., address, LOW_SP], MIX) if address & ADDRESS.0 == ADDRESS.1 => {
            Some(Space::AddressedReturns)
        }
        ([.., CLEAR_TOP], MARK_SUM) => Some(Space::FrameSums),
        (_, word) => match Instruction::decode(word, 0) {
            Instruction::Set { .. } => Some(Space::Types),
            Instruction::Blend { value, .. } => Space::of(value),
            _ => None,
        },
    }
}
