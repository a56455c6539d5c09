//! Reading the instructions that several rules care for.

use crate::a64;

pub const X16: u32 = 16;
pub const X17: u32 = 17;
pub const X18: u32 = 18;
pub const FP: u32 = 29;
pub const LR: u32 = 30;

/// `udf #0x584d`, which the kernel counts as a failed authentication.
pub const FAIL: u32 = 0x0000_584d;

pub const NOP: u32 = 0xd503_201f;
/// `hvc #0`.
pub const HVC_0: u32 = 0xd400_0002;

/// The register that an instruction writes, or that it stores or tests. Arm calls the field Rd or Rt.
pub fn rd_of(word: u32) -> u32 {
    field(word, 0, 5)
}

/// Rn: its first source, or the base of its address.
pub fn rn_of(word: u32) -> u32 {
    field(word, 5, 5)
}

/// Rm: its second source, or the index of its address.
pub fn rm_of(word: u32) -> u32 {
    field(word, 16, 5)
}

/// Ra: its third source, or the second register of a pair.
pub fn ra_of(word: u32) -> u32 {
    field(word, 10, 5)
}

/// The immediate of MOVZ and MOVK, or the system register of MRS and MSR.
pub fn imm16_of(word: u32) -> u32 {
    field(word, 5, 16)
}

/// The number that lies in `bits` bits, from bit `low` up.
pub fn field(word: u32, low: u32, bits: u32) -> u32 {
    word >> low & ((1 << bits) - 1)
}

/// The same, as a signed number.
pub fn signed(word: u32, low: u32, bits: u32) -> i64 {
    i64::from((word << (32 - low - bits)).cast_signed() >> (32 - bits))
}

pub fn words(code: &[u8]) -> Vec<u32> {
    code.as_chunks().0.iter().copied().map(u32::from_le_bytes).collect()
}

/// Whether it is B.
pub fn is_jump(word: u32) -> bool {
    a64::B.matches(word)
}

/// Whether it is NOP, or a barrier such as those that follow a return to stop speculation.
pub fn is_padding(word: u32) -> bool {
    word == NOP || a64::BARRIER.matches(word)
}

/// Where control can go from an instruction, within its function.
#[derive(Clone, Copy)]
pub struct Successors {
    /// Whether it can go on to the next instruction, other than by a branch.
    pub goes_on: bool,
    /// The distance of its direct branch, in instructions.
    pub branch: Option<i64>,
}

pub fn successors(word: u32) -> Successors {
    if is_jump(word) {
        Successors { goes_on: false, branch: Some(signed(word, 0, 26)) }
    } else if a64::B_COND.matches(word) || a64::CBZ_OR_CBNZ.matches(word) {
        Successors { goes_on: true, branch: Some(signed(word, 5, 19)) }
    } else if a64::TBZ_OR_TBNZ.matches(word) {
        Successors { goes_on: true, branch: Some(signed(word, 5, 14)) }
    } else if a64::BR_RET_OR_ERET.matches(word) || a64::UDF.matches(word) {
        Successors { goes_on: false, branch: None }
    } else {
        Successors { goes_on: true, branch: None }
    }
}

/// The instructions of which the compiler wrapper's sequences are made. Numbers are registers, unless they
/// have a name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Instruction {
    /// `mov`, from the second register to the first.
    Copy(u32, u32),
    /// `mov`, of 16 bits.
    Set {
        to: u32,
        value: u16,
    },
    /// `movk`, at bit 48.
    Blend {
        to: u32,
        value: u16,
    },
    /// `orr` with bit 55, into this register.
    Confine(u32),
    /// `adr`, or `adrp`.
    Address {
        to: u32,
        address: u64,
    },
    /// `add` of an immediate to a register, in place.
    Add {
        to: u32,
        value: u64,
    },
    /// `pacia`, with its modifier second.
    Sign(u32, u32),
    /// `autia`, the same.
    Authenticate(u32, u32),
    /// `br` or `blr`.
    Plain {
        target: u32,
        links: bool,
    },
    /// `braa` or `blraa`. The modifier is `None` for one with zero, or with the other key.
    Authenticating {
        target: u32,
        modifier: Option<u32>,
    },
    Other(u32),
}

impl Instruction {
    pub fn decode(word: u32, address: u64) -> Self {
        let to = rd_of(word);
        let source = rn_of(word);
        let value = imm16_of(word) as u16;
        match word {
            _ if a64::MOV_REGISTER.matches(word) => Self::Copy(to, rm_of(word)),
            _ if a64::MOVZ_64_AT_0.matches(word) => Self::Set { to, value },
            _ if a64::MOVK_AT_48.matches(word) => Self::Blend { to, value },
            _ if a64::ORR_BIT_55.matches(word) => Self::Confine(to),
            _ if a64::ADR_OR_ADRP.matches(word) => {
                let distance = signed(word, 5, 19) << 2 | i64::from(field(word, 29, 2));
                let is_adrp = word >> 31 != 0;
                let address = if is_adrp {
                    (address & !0xfff).wrapping_add_signed(distance << 12)
                } else {
                    address.wrapping_add_signed(distance)
                };
                Self::Address { to, address }
            }
            _ if a64::ADD_IMMEDIATE_64.matches(word) && to == source => {
                Self::Add { to, value: field(word, 10, 12).into() }
            }
            _ if a64::PACIA.matches(word) => Self::Sign(to, source),
            _ if a64::AUTIA.matches(word) => Self::Authenticate(to, source),
            _ if a64::BR_OR_BLR.matches(word) => {
                Self::Plain { target: source, links: field(word, 21, 1) == 1 }
            }
            _ if a64::AUTHENTICATING_BRANCH.matches(word) => {
                let modifier =
                    if a64::WITH_IA_AND_MODIFIER.matches(word) { Some(to) } else { None };
                Self::Authenticating { target: source, modifier }
            }
            _ => Self::Other(word),
        }
    }
}
