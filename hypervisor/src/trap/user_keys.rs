//! Running a task with some of its keys turned off, while the kernel never runs so.
//!
//! The enables are cleared in the same step as the return to EL0. Until the next exception the
//! vector table is the one in the setter's page, where every slot is a call that restores them.

use core::sync::atomic::Ordering;

use aarch64_cpu::registers::*;
use xomvisor_abi::setter;
use xomvisor_policy::user_keys::{enables_to_clear, legal_task_state};

use super::violation::Violation;
use crate::arch::{el1, features};
use crate::guest::Guest;

/// SCTLR_EL1.M's place, which is never among the enables.
const ACTIVE: u64 = 1;

/// The address of the HVC that trapped.
fn call_site() -> u64 {
    ELR_EL2.get().wrapping_sub(4)
}

/// Whether that HVC is the one in the setter's page, and after lockdown at the kernel's own address.
fn is_called_from_setter(guest: &Guest) -> bool {
    let Some(kernel) = guest.kernel else { return false };
    // Held across a walk, which fails while another CPU is between a break and its make. After lockdown
    // there is no need of either, since the kernel's own address is pinned to the setter's page.
    let _state = (!guest.header.is_completed()).then(|| guest.state.lock());
    match guest.header.get() {
        Some(header) => {
            call_site().wrapping_sub(*header) == u64::from(kernel.parts.setter) + setter::EXIT
        }
        None => el1::translate(call_site()) == Some(kernel.setter().start() + setter::EXIT),
    }
}

pub fn turn_off(guest: &Guest) -> Result<(), Violation> {
    let cpu = guest.cpu();
    let already_off = cpu.saved_enables.load(Ordering::Relaxed) != 0;
    if already_off || !is_called_from_setter(guest) {
        return Err(Violation::KeySwitch);
    }
    // The kernel has set up an ERET to the task, and has run the HVC in its place.
    let (caller, task) = (SPSR_EL2.get(), SPSR_EL1.get());
    let enables = enables_to_clear(caller, task).ok_or(Violation::KeySwitch)?;

    cpu.saved_enables.store(SCTLR_EL1.get() & enables | ACTIVE, Ordering::Relaxed);
    cpu.saved_vectors.store(el1::vector_table(), Ordering::Relaxed);
    SCTLR_EL1.set(SCTLR_EL1.get() & !enables);
    VBAR_EL1.set(call_site() - setter::EXIT + setter::VECTORS);
    ELR_EL2.set(ELR_EL1.get());
    SPSR_EL2.set(legal_task_state(task, features::has_aarch32()));
    Ok(())
}

pub fn turn_on(guest: &Guest) -> Result<(), Violation> {
    let cpu = guest.cpu();
    let enables = cpu.saved_enables.swap(0, Ordering::Relaxed);
    if enables == 0 {
        return Err(Violation::KeySwitch);
    }
    let vectors = cpu.saved_vectors.load(Ordering::Relaxed);
    SCTLR_EL1.set(SCTLR_EL1.get() | enables & !ACTIVE);
    VBAR_EL1.set(vectors);
    // The exception goes on in the same slot of the kernel's table.
    let slot = call_site() % el1::VECTOR_TABLE_SIZE;
    ELR_EL2.set(vectors + slot);
    Ok(())
}
