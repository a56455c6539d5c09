//! The 64-bit stores with which a kernel updates a page table, decoded so that the hypervisor can
//! make them on its behalf. The syndrome describes only the simplest.

use crate::trap::Gpr;

/// SP, where a base register is meant; elsewhere XZR.
const REGISTER_31: Gpr = 31;

/// What a store does besides storing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effect {
    /// Nothing.
    None,
    /// Adds an offset to its base register.
    Advance(Gpr, i64),
    /// Puts the old value in a register.
    Swap(Gpr),
    /// Stores only if a register holds the old value, and puts the old value there.
    Compare(Gpr),
    /// Puts zero in a register, for success.
    Exclusive(Gpr),
}

/// A decoded store.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Store {
    /// The register that holds the value.
    pub source: Gpr,
    /// What else it does.
    pub effect: Effect,
}

impl Store {
    /// Decodes an instruction, if it is one of these stores.
    pub fn decode(word: u32) -> Option<Self> {
        // The data register, the base register, and the second register of an atomic.
        let [rt, rn, rs] = [0, 5, 16].map(|shift| (word >> shift & 31) as Gpr);
        let is = |mask: u32, pattern: u32| word & mask == pattern;
        let is_plain = is(0xffc0_0000, 0xf900_0000) // STR (unsigned offset)
            || is(0xffe0_0c00, 0xf800_0000) // STUR
            || is(0xffe0_0c00, 0xf820_0800) // STR (register)
            || is(0xffff_fc00, 0xc89f_fc00); // STLR
        if is_plain {
            return Some(Self { source: rt, effect: Effect::None });
        }
        // STR, pre-index or post-index.
        if is(0xffe0_0400, 0xf800_0400) && rn != REGISTER_31 {
            // The offset is bits 12 to 20. Moving it to the top and back extends its sign.
            let offset = (word << 11).cast_signed() >> 23;
            return Some(Self { source: rt, effect: Effect::Advance(rn, offset.into()) });
        }
        // SWP, with any ordering.
        if is(0xff20_fc00, 0xf820_8000) {
            return Some(Self { source: rs, effect: Effect::Swap(rt) });
        }
        // CAS, with any ordering.
        if is(0xffa0_7c00, 0xc8a0_7c00) {
            return Some(Self { source: rt, effect: Effect::Compare(rs) });
        }
        // STXR and STLXR.
        if is(0xffe0_7c00, 0xc800_7c00) {
            return Some(Self { source: rt, effect: Effect::Exclusive(rs) });
        }
        None
    }

    /// What it does when memory holds `old`: the value to store, if any, and the register to set.
    pub fn execute(self, old: u64, read: impl Fn(Gpr) -> u64) -> (Option<u64>, Option<(Gpr, u64)>) {
        let value = Some(read(self.source));
        match self.effect {
            Effect::None => (value, None),
            Effect::Advance(base, offset) => {
                (value, Some((base, read(base).wrapping_add_signed(offset))))
            }
            Effect::Swap(result) => (value, Some((result, old))),
            Effect::Compare(expected) if read(expected) == old => (value, Some((expected, old))),
            Effect::Compare(expected) => (None, Some((expected, old))),
            Effect::Exclusive(status) => (value, Some((status, 0))),
        }
    }
}
