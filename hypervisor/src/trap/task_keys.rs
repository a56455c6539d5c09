//! Running a task with some of its keys turned off, while the kernel never runs so.
//!
//! The enables are cleared in the same step as the return to EL0. Until the next exception the
//! vector table is the one in the setter's page, where every slot is a call that restores them.

use core::sync::atomic::Ordering;

use aarch64_cpu::registers::*;
use xomvisor_abi::setter;
use xomvisor_memory::Virtual;
use xomvisor_policy::key_enables::{enables_to_clear, legal_task_state};

use super::violation::Violation;
use crate::arch::{el1, features, vhe};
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
    let caller = Virtual(call_site());
    let is_at_own_address = |header: &Virtual| {
        caller.offset_from(*header) == u64::from(kernel.parts.setter) + setter::EXIT
    };
    // After lockdown the kernel's own address is pinned to the setter's page, and no lock is needed.
    if let Some(header) = guest.header.get() {
        return is_at_own_address(header);
    }
    // Held across the walk, which fails while another CPU is between a break and its make.
    let _state = guest.state.lock();
    match guest.header.get() {
        // Another CPU has locked down meanwhile.
        Some(header) => is_at_own_address(header),
        None => el1::translate(caller) == Some(kernel.setter().start() + setter::EXIT),
    }
}

pub fn turn_off(guest: &Guest) -> Result<(), Violation> {
    let cpu = guest.cpu();
    let already_off = cpu.saved_enables.load(Ordering::Relaxed) != 0;
    if already_off || !is_called_from_setter(guest) {
        return Err(Violation::KeySwitch);
    }
    // The kernel has set up an ERET to the task, and has run the HVC in its place.
    let task = vhe::spsr::get();
    let enables = enables_to_clear(SPSR_EL2.get(), task).ok_or(Violation::KeySwitch)?;

    cpu.saved_enables.store(vhe::sctlr::get() & enables | ACTIVE, Ordering::Relaxed);
    cpu.saved_vectors.store(el1::vector_table(), Ordering::Relaxed);
    vhe::sctlr::set(vhe::sctlr::get() & !enables);
    vhe::vbar::set(call_site() - setter::EXIT + setter::VECTORS);
    ELR_EL2.set(vhe::elr::get());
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
    vhe::sctlr::set(vhe::sctlr::get() | enables & !ACTIVE);
    vhe::vbar::set(vectors);
    // The exception goes on in the same slot of the kernel's table.
    let slot = call_site() % el1::VECTOR_TABLE_SIZE;
    ELR_EL2.set(vectors + slot);
    Ok(())
}
