//! Reading the instructions that several rules care for.

pub const X16: u32 = 16;
pub const X17: u32 = 17;
pub const X18: u32 = 18;
pub const FP: u32 = 29;
pub const LR: u32 = 30;

/// `udf #0x584d`, which the kernel counts as a failed authentication.
pub const FAIL: u32 = 0x0000_584d;

pub fn field(word: u32, low: u32, bits: u32) -> u32 {
    word >> low & ((1 << bits) - 1)
}

pub fn signed(word: u32, low: u32, bits: u32) -> i64 {
    i64::from((word << (32 - low - bits)).cast_signed() >> (32 - bits))
}

pub fn words(code: &[u8]) -> Vec<u32> {
    code.as_chunks().0.iter().copied().map(u32::from_le_bytes).collect()
}

/// Whether it is B.
pub fn is_jump(word: u32) -> bool {
    word & 0xfc00_0000 == 0x1400_0000
}

/// Whether it is NOP, or a barrier such as those that follow a return to stop speculation.
pub fn is_padding(word: u32) -> bool {
    word == 0xd503_201f || word & 0xffff_f01f == 0xd503_301f
}

/// The distances, in instructions, to where control can go next within the function.
pub fn successors(word: u32) -> [Option<i64>; 2] {
    match word {
        _ if is_jump(word) => [Some(signed(word, 0, 26)), None],
        // B.cond, then CBZ and CBNZ, then TBZ and TBNZ.
        _ if word & 0xff00_0000 == 0x5400_0000 || word & 0x7e00_0000 == 0x3400_0000 => {
            [Some(1), Some(signed(word, 5, 19))]
        }
        _ if word & 0x7e00_0000 == 0x3600_0000 => [Some(1), Some(signed(word, 5, 14))],
        // BR, RET and ERET, then UDF.
        _ if word & 0xfe20_0000 == 0xd600_0000 || word >> 16 == 0 => [None, None],
        _ => [Some(1), None],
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
        let (to, source, value) = (field(word, 0, 5), field(word, 5, 5), field(word, 5, 16) as u16);
        match word {
            _ if word & 0xffe0_ffe0 == 0xaa00_03e0 => Self::Copy(to, field(word, 16, 5)),
            _ if word & 0xffe0_0000 == 0xd280_0000 => Self::Set { to, value },
            _ if word & 0xffe0_0000 == 0xf2e0_0000 => Self::Blend { to, value },
            _ if word & 0xffff_fc00 == 0xb249_0000 => Self::Confine(to),
            _ if word & 0x1f00_0000 == 0x1000_0000 => {
                let distance = signed(word, 5, 19) << 2 | i64::from(field(word, 29, 2));
                let address = match word >> 31 {
                    0 => address.wrapping_add_signed(distance),
                    _ => (address & !0xfff).wrapping_add_signed(distance << 12),
                };
                Self::Address { to, address }
            }
            _ if word & 0xffc0_0000 == 0x9100_0000 && to == source => {
                Self::Add { to, value: field(word, 10, 12).into() }
            }
            _ if word & 0xffff_fc00 == 0xdac1_0000 => Self::Sign(to, source),
            _ if word & 0xffff_fc00 == 0xdac1_1000 => Self::Authenticate(to, source),
            _ if word & 0xffdf_fc1f == 0xd61f_0000 => {
                Self::Plain { target: source, links: field(word, 21, 1) == 1 }
            }
            _ if word & 0xfedf_f800 == 0xd61f_0800 => {
                let has_ia_and_modifier = word & 0x0100_0400 == 0x0100_0000;
                Self::Authenticating { target: source, modifier: has_ia_and_modifier.then_some(to) }
            }
            _ => Self::Other(word),
        }
    }
}
