//! The rules that need only a few instructions, and no knowledge of the registers.

use crate::a64;
use crate::instruction::{FAIL, LR, X16, X17, is_padding, rd_of, successors};

const RET: u32 = 0xd65f_03c0;
/// `mvn scratch, pointer, asr #N` with both registers zero, and the mask that leaves out `scratch` and N.
const TOP_BITS: u32 = 0xaaa0_03e0;
const TOP_BITS_MASK: u32 = 0xffff_03e0;
/// `cbz scratch, .+8`, with the register zero.
const SKIP_IF_ZERO: u32 = 0xb400_0040;

/// The register that an instruction authenticates, unless it also branches.
fn authenticated(word: u32) -> Option<u32> {
    match word {
        _ if a64::AUT.matches(word) => Some(rd_of(word)),
        _ if a64::AUT_1716.matches(word) => Some(X17),
        _ if a64::AUT_LR.matches(word) => Some(LR),
        _ => None,
    }
}

/// Whether `code` starts with an authentication whose failure an interrupt would not see.
///
/// The kernel's entry code knows `ret`, and `mvn scratch, pointer, asr #N`, `cbz scratch, .+8` and `udf`.
pub fn has_late_check(code: &[u32]) -> bool {
    let Some(pointer) = code.first().copied().and_then(authenticated) else { return false };
    match code[1..] {
        [RET, ..] => pointer != LR,
        [top_bits, test, FAIL, ..] => {
            let scratch = rd_of(top_bits);
            let is_known = top_bits & TOP_BITS_MASK == TOP_BITS | pointer << 16
                && test == SKIP_IF_ZERO | scratch;
            !(is_known && [X16, X17, LR].contains(&pointer) && [X16, X17].contains(&scratch))
        }
        _ => true,
    }
}

/// Whether a whole function can run past its end.
pub fn falls_through(code: &[u32]) -> bool {
    let Some(last) = code.iter().rposition(|word| !is_padding(*word)) else { return true };
    if successors(code[last]).goes_on {
        return true;
    }
    // A branch into the padding at its end runs on from there.
    for (index, word) in code[..=last].iter().enumerate() {
        if let Some(distance) = successors(*word).branch
            && let Some(target) = index.checked_add_signed(distance as isize)
            && last < target
            && target < code.len()
        {
            return true;
        }
    }
    false
}
