//! Whether a kernel's vectors make fatal the exceptions that the rest of the audit takes to be.

use std::ops::Range;

use xomvisor_abi::call::LaterCall;

use super::Text;
use super::values::{ELR, Facts, SIGNED, SPSR, State};
use crate::a64;
use crate::instruction::{HVC_0, Instruction, X18, field, imm16_of, signed};

pub const SLOT_SIZE: u64 = 0x80;
/// The first eight slots of a table are for exceptions from EL1, and the rest for those from EL0.
pub const KERNEL_SLOTS: u64 = 8;
pub const SLOTS: u64 = 16;

/// `cbnz x18` and `b.lo`, with their distances masked.
const IF_MARKED: u32 = 0xb500_0012;
const IF_LOWER: u32 = 0x5400_0003;
const CONDITIONAL_MASK: u32 = 0xff00_001f;

/// The test of ELR_EL1, in which each zero stands for an `adr x0`.
const RANGE_TEST: [u32; 8] = [
    0xd538_4032, // mrs x18, elr_el1
    0xd518_4020, // msr elr_el1, x0
    0,
    0xeb00_025f, // cmp x18, x0
    0,
    0xfa40_2242, // ccmp x18, x0, #2, hs
    0xd538_4020, // mrs x0, elr_el1
    0xd518_4032, // msr elr_el1, x18
];

/// The registers at the start of a slot.
pub fn on_exception(slot: u64) -> State {
    let mut state = State::new();
    state.is_masked = true;
    state.has_task_key = slot >= KERNEL_SLOTS;
    let is_kernels_own = |register| {
        slot < KERNEL_SLOTS && (SIGNED.contains(&register) || [ELR, SPSR].contains(&register))
    };
    state.add_source(|register| !is_kernels_own(register), Facts::EXPOSED);
    state
}

/// Whether the slot at `address` starts by halting if x18 is not zero.
pub fn halts_if_marked(text: &Text, address: u64) -> bool {
    halts_on(text, address, IF_MARKED)
}

/// The code from which the slot at `address` goes on to make a synchronous exception fatal.
pub fn fatal_range(text: &Text, address: u64) -> Option<Range<u64>> {
    let mut ends = Vec::new();
    for (place, expected) in (address + 4..).step_by(4).zip(RANGE_TEST) {
        let word = text.word(place)?;
        match Instruction::decode(word, place) {
            Instruction::Address { to: 0, address } if expected == 0 => ends.push(address),
            _ if word == expected && expected != 0 => {}
            _ => return None,
        }
    }
    let branch = address + 4 + 4 * RANGE_TEST.len() as u64;
    if halts_on(text, branch, IF_LOWER) { Some(ends[0]..ends[1]) } else { None }
}

/// Whether `address` has this conditional branch, and it leads to `HALT` by way of nothing but moves.
fn halts_on(text: &Text, address: u64, branch: u32) -> bool {
    const MOST_INSTRUCTIONS: usize = 16;
    let Some(word) = text.word(address).filter(|word| word & CONDITIONAL_MASK == branch) else {
        return false;
    };
    let mut place = address.wrapping_add_signed(4 * signed(word, 5, 19));
    // The value of x0, which chooses the hypercall.
    let mut function = 0_u64;
    for _ in 0..MOST_INSTRUCTIONS {
        let Some(word) = text.word(place) else { return false };
        let immediate = u64::from(imm16_of(word));
        let shift = 16 * field(word, 21, 2);
        match word {
            HVC_0 => return function == LaterCall::Halt as u64,
            _ if a64::B.matches(word) => {
                place = place.wrapping_add_signed(4 * signed(word, 0, 26));
                continue;
            }
            _ if a64::MOVZ_X0.matches(word) => function = immediate << shift,
            _ if a64::MOVK_X0.matches(word) => {
                function = function & !(0xffff << shift) | immediate << shift
            }
            _ if a64::MOVZ_64.matches(word) => {}
            _ if matches!(Instruction::decode(word, place), Instruction::Copy(X18, _)) => {}
            _ => return false,
        }
        place = place.wrapping_add(4);
    }
    false
}
