//! The arithmetic of linking a module: how an address goes into a word.

use xomvisor_abi::PAGE_SIZE;

/// The instructions in a veneer.
pub const VENEER_WORDS: usize = 3;

const ADRP_X16: u32 = 0x9000_0010;
const ADD_X16_X16: u32 = 0x9100_0210;
const BR_X16: u32 = 0xd61f_0200;

/// Some bits of a value, and their place in a word.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Field {
    /// The first bit of the value to take.
    pub from: u8,
    /// How many.
    pub width: u8,
    /// The bit of the word that the first goes to.
    pub to: u8,
    /// Whether all the value's higher bits must equal the last that is taken.
    pub is_checked: bool,
}

impl Field {
    /// The distance in a B or BL.
    pub const BRANCH: Self = Self { from: 2, width: 26, to: 0, is_checked: true };
    /// The offset in a page, as an ADD has it.
    pub const LOW_BITS: Self = Self { from: 0, width: 12, to: 10, is_checked: false };

    /// The two parts of the immediate of an ADR, or with a `shift` of 12, of an ADRP.
    pub const fn adr(shift: u8) -> [Self; 2] {
        [
            Self { from: shift, width: 2, to: 29, is_checked: false },
            Self { from: shift + 2, width: 19, to: 5, is_checked: true },
        ]
    }

    /// The field that a patch's detail describes.
    pub fn from_detail(detail: u32) -> Self {
        let [from, width, to, checked] = detail.to_le_bytes();
        Self { from, width, to, is_checked: checked != 0 }
    }

    /// `word` with those bits of `value`. `None` if they do not fit, or the field lies outside either.
    pub fn insert(self, word: u32, value: u64) -> Option<u32> {
        let [from, width, to] = [self.from, self.width, self.to].map(u32::from);
        if width == 0 || from + width > u64::BITS || to + width > u32::BITS {
            return None;
        }
        let sign = value.cast_signed() >> (from + width - 1);
        if self.is_checked && sign != 0 && sign != -1 {
            return None;
        }
        let mask = u32::MAX >> (u32::BITS - width);
        let bits = (value >> from) as u32 & mask;
        Some(word & !(mask << to) | bits << to)
    }
}

/// The ADRP `word` at `place`, pointed at the page of `target`.
pub fn adrp(word: u32, place: u64, target: u64) -> Option<u32> {
    let distance = (target / PAGE_SIZE * PAGE_SIZE).wrapping_sub(place / PAGE_SIZE * PAGE_SIZE);
    let [low, high] = Field::adr(12);
    high.insert(low.insert(word, distance)?, distance)
}

/// The instructions at `place` that branch to `target`, up to 4 GiB away.
pub fn veneer(place: u64, target: u64) -> Option<[u32; VENEER_WORDS]> {
    Some([adrp(ADRP_X16, place, target)?, Field::LOW_BITS.insert(ADD_X16_X16, target)?, BR_X16])
}
