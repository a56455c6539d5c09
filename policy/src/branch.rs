//! Static keys: Linux's jump table, and the two instructions that a site may hold.

/// The size of a `struct jump_entry`.
pub const ENTRY_SIZE: u64 = 16;

/// The instruction.
pub const NOP: u32 = 0xd503_201f;
const B: u32 = 0x1400_0000;
const B_OFFSET: u32 = 0x03ff_ffff;
const B_RANGE: core::ops::Range<i64> = -(1 << 27)..1 << 27;
/// Linux keeps flags in the low bits of the key's offset.
pub const KEY_FLAGS: u64 = 0b11;

/// An entry of a jump table, as virtual addresses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Jump {
    /// The instruction.
    pub site: u64,
    /// Where it goes when it is a branch.
    pub target: u64,
}

impl Jump {
    /// Decodes the two words of the entry at `address`. Also returns the address of its static key.
    pub fn decode(address: u64, [offsets, key]: [u64; 2]) -> (Self, u64) {
        let relative = |field: u64, offset: u64| {
            address.wrapping_add(field).wrapping_add(offset as i32 as u64)
        };
        (
            Self { site: relative(0, offsets), target: relative(4, offsets >> 32) },
            relative(8, 0).wrapping_add(key & !KEY_FLAGS),
        )
    }

    /// What the site becomes. `None` unless it now holds one of its two forms.
    pub fn rewrite(self, current: u32, taken: bool) -> Option<u32> {
        let distance = self.target.wrapping_sub(self.site) as i64;
        let branch = B | (distance >> 2) as u32 & B_OFFSET;
        let sound = (self.site | self.target).is_multiple_of(4) && B_RANGE.contains(&distance);
        (sound && [NOP, branch].contains(&current)).then_some(if taken { branch } else { NOP })
    }
}
