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
    pub fn decode(address: u64, [offsets, key_offset]: [u64; 2]) -> (Self, u64) {
        // Each of the three fields holds a distance from itself.
        let site = address.wrapping_add_signed((offsets as i32).into());
        let target = address.wrapping_add(4).wrapping_add_signed(((offsets >> 32) as i32).into());
        let key = address.wrapping_add(8).wrapping_add(key_offset & !KEY_FLAGS);
        (Self { site, target }, key)
    }

    /// What the site becomes. `None` unless it now holds one of its two forms.
    pub fn rewrite(self, current: u32, taken: bool) -> Option<u32> {
        let distance = self.target.wrapping_sub(self.site) as i64;
        let is_aligned = self.site.is_multiple_of(4) && self.target.is_multiple_of(4);
        if !is_aligned || !B_RANGE.contains(&distance) {
            return None;
        }
        let branch = B | (distance >> 2) as u32 & B_OFFSET;
        if current != NOP && current != branch {
            return None;
        }
        Some(if taken { branch } else { NOP })
    }
}
