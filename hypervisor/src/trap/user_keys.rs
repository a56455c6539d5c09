//! Running a task with some of its keys turned off, while the kernel never runs so.
//!
//! The enables are cleared in the same step as the return to EL0. Until the next exception the
//! vector table is the one in the setter's page, where every slot is a call that restores them.

use core::sync::atomic::{AtomicU64, Ordering};

use aarch64_cpu::registers::*;
use xomvisor_abi::{MAX_CPUS, PAGE_SIZE, setter};
use xomvisor_policy::user_keys::{enables_to_clear, legal_task_state};

use super::violation::Violation;
use crate::arch::{cpu, el1, features};
use crate::guest::Guest;

/// What a CPU must restore. Only that CPU touches it.
struct Saved {
    /// The enables that were cleared, with [`ACTIVE`]; or zero.
    enables: AtomicU64,
    vectors: AtomicU64,
}

/// SCTLR_EL1.M's place, which is never among the enables.
const ACTIVE: u64 = 1;

static SAVED: [Saved; MAX_CPUS] =
    [const { Saved { enables: AtomicU64::new(0), vectors: AtomicU64::new(0) } }; MAX_CPUS];

/// The address of the HVC that trapped.
fn call_site() -> u64 {
    ELR_EL2.get().wrapping_sub(4)
}

/// Whether that HVC is the one in the setter's page, and after lockdown at the kernel's own address.
fn is_called_from_setter(guest: &Guest) -> bool {
    let Some(kernel) = guest.kernel else { return false };
    // Held across the walk, which fails while another CPU is between a break and its make.
    let state = guest.state.lock();
    let is_the_call = el1::translate(call_site()) == Some(kernel.setter().start() + setter::EXIT);
    let own_page = |header: u64| header.wrapping_add(kernel.parts.setter.into());
    let page = call_site() / PAGE_SIZE * PAGE_SIZE;
    is_the_call && state.memory.kernel_address().is_none_or(|header| own_page(header) == page)
}

pub fn turn_off(guest: &Guest) -> Result<(), Violation> {
    let saved = &SAVED[cpu::index()];
    let already_off = saved.enables.load(Ordering::Relaxed) != 0;
    if already_off || !is_called_from_setter(guest) {
        return Err(Violation::KeySwitch);
    }
    // The kernel has set up an ERET to the task, and has run the HVC in its place.
    let (caller, task) = (SPSR_EL2.get(), SPSR_EL1.get());
    let enables = enables_to_clear(caller, task).ok_or(Violation::KeySwitch)?;

    saved.enables.store(SCTLR_EL1.get() & enables | ACTIVE, Ordering::Relaxed);
    saved.vectors.store(el1::vector_table(), Ordering::Relaxed);
    SCTLR_EL1.set(SCTLR_EL1.get() & !enables);
    VBAR_EL1.set(call_site() - setter::EXIT + setter::VECTORS);
    ELR_EL2.set(ELR_EL1.get());
    SPSR_EL2.set(legal_task_state(task, features::has_aarch32()));
    Ok(())
}

pub fn turn_on() -> Result<(), Violation> {
    let saved = &SAVED[cpu::index()];
    let enables = saved.enables.swap(0, Ordering::Relaxed);
    if enables == 0 {
        return Err(Violation::KeySwitch);
    }
    let vectors = saved.vectors.load(Ordering::Relaxed);
    SCTLR_EL1.set(SCTLR_EL1.get() | enables & !ACTIVE);
    VBAR_EL1.set(vectors);
    // The exception goes on in the same slot of the kernel's table.
    let slot = call_site() % el1::VECTOR_TABLE_SIZE;
    ELR_EL2.set(vectors + slot);
    Ok(())
}
