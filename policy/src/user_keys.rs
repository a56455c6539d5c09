//! Turning keys off for a task, and never for the kernel.

use crate::fields::{PSTATE, SCTLR, is_el0};

/// The SCTLR_EL1 bits to clear for a return to `target` that was asked for with the flags in
/// `caller`. `None` if the return would not reach EL0.
pub fn enables_to_clear(caller: u64, target: u64) -> Option<u64> {
    let enables = SCTLR::EnIA.val(PSTATE::N.read(caller))
        + SCTLR::EnIB.val(PSTATE::Z.read(caller))
        + SCTLR::EnDA.val(PSTATE::C.read(caller))
        + SCTLR::EnDB.val(PSTATE::V.read(caller));
    is_el0(target).then_some(enables.value)
}
