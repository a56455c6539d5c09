//! The setter's page, word for word.
//!
//! ```text
//! 0x000  msr  daifset, #0xf
//!        movz x18, #k0; movk x18, #k1, lsl 16; ...; msr APIAKeyLo_EL1, x18
//!        ...the same for APIAKeyHi and, with three keys, for APIBKey and APDBKey
//!        movz x18, #0
//!        ret
//! 0x400  hvc  #HVC_KEYS_OFF
//! 0x800  hvc  #HVC_KEYS_ON, in each of the 16 slots of a vector table
//! ```
//!
//! Every other word is zero, which is `udf #0`.

use crate::call::{HVC_KEYS_OFF, HVC_KEYS_ON};

/// The instructions in a page.
pub const WORDS: usize = 1024;
/// The offset of the instruction that returns to EL0 with keys off.
pub const EXIT: u64 = 0x400;
/// The offset of the vector table that is in use while keys are off.
pub const VECTORS: u64 = 0x800;
/// The 64-bit halves of IA, IB and DB, each low half first.
pub const KEY_HALVES: usize = 6;
/// `ret`.
pub const RET: u32 = 0xd65f_03c0;
/// The position of the 16-bit immediate in MOVZ, MOVK and HVC.
pub const IMMEDIATE_SHIFT: u32 = 5;

const MASK_DAIF: u32 = 0xd503_4fdf;
const MOVZ_X18: u32 = 0xd280_0012;
const MOVK_X18: u32 = 0xf280_0012;
const MOVK_QUARTER_SHIFT: u32 = 21;
const HVC: u32 = 0xd400_0002;
const MSR_KEY_X18: [u32; KEY_HALVES] =
    [0xd518_2112, 0xd518_2132, 0xd518_2152, 0xd518_2172, 0xd518_2252, 0xd518_2272];

const WORDS_PER_HALF: usize = 5;
const WORDS_PER_VECTOR: usize = 32;

/// The index of the instruction that loads bits `16 * quarter` and up of a key half.
pub const fn immediate_index(half: usize, quarter: usize) -> usize {
    1 + half * WORDS_PER_HALF + quarter
}

/// The instruction at `index` in a page for three keys that holds none yet.
pub const fn template(index: usize) -> u32 {
    template_for(KEY_HALVES, index)
}

/// The same, in a page for the first `halves` of [`KEY_HALVES`].
pub const fn template_for(halves: usize, index: usize) -> u32 {
    let clear = immediate_index(halves, 0);
    match index {
        0 => MASK_DAIF,
        _ if index < clear => match (index - 1) % WORDS_PER_HALF {
            0 => MOVZ_X18,
            quarter @ 1..=3 => MOVK_X18 | (quarter as u32) << MOVK_QUARTER_SHIFT,
            _ => MSR_KEY_X18[(index - 1) / WORDS_PER_HALF],
        },
        _ if index == clear => MOVZ_X18,
        _ if index == clear + 1 => RET,
        _ if index == EXIT as usize / 4 => HVC | (HVC_KEYS_OFF as u32) << IMMEDIATE_SHIFT,
        _ if index >= VECTORS as usize / 4 && index.is_multiple_of(WORDS_PER_VECTOR) => {
            HVC | (HVC_KEYS_ON as u32) << IMMEDIATE_SHIFT
        }
        _ => 0,
    }
}
