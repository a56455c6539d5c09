//! Turning keys off for a task, and never for the kernel.

use crate::fields::{PSTATE, SCTLR, is_el0};

/// The SCTLR_EL1 bits to clear for a return to `target` that was asked for with the flags in
/// `caller`. `None` if the return would not reach EL0.
pub fn enables_to_clear(caller: u64, target: u64) -> Option<u64> {
    if !is_el0(target) {
        return None;
    }
    let enables = SCTLR::EnIA.val(PSTATE::N.read(caller))
        + SCTLR::EnIB.val(PSTATE::Z.read(caller))
        + SCTLR::EnDA.val(PSTATE::C.read(caller))
        + SCTLR::EnDB.val(PSTATE::V.read(caller));
    Some(enables.value)
}

/// What may be put in SPSR_EL2 for a `target` that names EL0.
///
/// A return that the CPU finds illegal does not leave EL2. Of EL0's states only AArch32 can be, on a CPU
/// without it, and then the task goes on in AArch64. The upper half belongs to features that are hidden
/// or unknown. Every other bit governs only the task, and its next exception resets it.
pub fn legal_task_state(target: u64, has_aarch32: bool) -> u64 {
    let known = target & u64::from(u32::MAX);
    if has_aarch32 { known } else { PSTATE::M::EL0t.modify(known) }
}
