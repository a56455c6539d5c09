//! The rules that need only a few instructions, and no knowledge of the registers.

use crate::instruction::{FAIL, LR, X16, X17, field, is_jump, is_padding, successors};

const RET: u32 = 0xd65f_03c0;

/// The register that an instruction authenticates, unless it also branches.
fn authenticated(word: u32) -> Option<u32> {
    match word {
        _ if word & 0xffff_d000 == 0xdac1_1000 => Some(field(word, 0, 5)),
        // AUTIA1716 and AUTIB1716, and then those for LR.
        _ if word & 0xffff_ffbf == 0xd503_219f => Some(X17),
        _ if word & 0xffff_ff9f == 0xd503_239f => Some(LR),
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
            let scratch = field(top_bits, 0, 5);
            let is_known = top_bits & 0xffff_03e0 == 0xaaa0_03e0 | pointer << 16
                && test == 0xb400_0040 | scratch;
            !(is_known && [X16, X17, LR].contains(&pointer) && [X16, X17].contains(&scratch))
        }
        _ => true,
    }
}

/// Whether a whole function can run past its end.
pub fn falls_through(code: &[u32]) -> bool {
    let Some(last) = code.iter().rposition(|word| !is_padding(*word)) else { return true };
    let leads_into_padding = |(index, word): (usize, &u32)| {
        let targets = successors(*word).into_iter().flatten();
        let mut targets = targets.filter_map(|it| index.checked_add_signed(it as isize));
        targets.any(|target| last < target && target < code.len())
    };
    goes_on(code[last]) || code[..=last].iter().enumerate().any(leads_into_padding)
}

/// Whether the next instruction can run after this one, without being branched to.
fn goes_on(word: u32) -> bool {
    !is_jump(word) && successors(word)[0].is_some()
}
