//! Running a task with some of its keys turned off, while the kernel never runs so.
//!
//! The enables are cleared in the same step as the return to EL0. Until the next exception the
//! vector table is the one in the setter's page, where every slot is a call that restores them.

use core::sync::atomic::{AtomicU64, Ordering};

use aarch64_cpu::registers::*;
use xomvisor_abi::{PAGE_SIZE, setter};
use xomvisor_guest_loader::machine::MAX_CPUS;
use xomvisor_policy::user_keys::enables_to_clear;

use super::Violation;
use crate::arch::{cpu_index, el1};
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

pub fn turn_off(guest: &Guest) -> Result<(), Violation> {
    let kernel = guest.kernel.ok_or(Violation::KeySwitch)?;
    let page = call_site() / PAGE_SIZE * PAGE_SIZE;
    let moved = |address: u64| address.wrapping_add(kernel.parts.setter.into()) != page;
    // Held across the walk, which fails while another CPU is between a break and its make.
    let state = guest.state.lock();
    let from_setter = el1::translate(call_site()) == Some(kernel.setter().start() + setter::EXIT)
        && !state.memory.kernel_address().is_some_and(moved);
    drop(state);
    let saved = &SAVED[cpu_index()];
    let allowed = from_setter && saved.enables.load(Ordering::Relaxed) == 0;
    let enables = enables_to_clear(SPSR_EL2.get(), SPSR_EL1.get())
        .filter(|_| allowed)
        .ok_or(Violation::KeySwitch)?;

    saved.enables.store(SCTLR_EL1.get() & enables | ACTIVE, Ordering::Relaxed);
    saved.vectors.store(el1::vector_table(), Ordering::Relaxed);
    SCTLR_EL1.set(SCTLR_EL1.get() & !enables);
    VBAR_EL1.set(page + setter::VECTORS);
    ELR_EL2.set(ELR_EL1.get());
    SPSR_EL2.set(SPSR_EL1.get());
    Ok(())
}

pub fn turn_on() -> Result<(), Violation> {
    let saved = &SAVED[cpu_index()];
    let enables = saved.enables.swap(0, Ordering::Relaxed);
    if enables == 0 {
        return Err(Violation::KeySwitch);
    }
    let vectors = saved.vectors.load(Ordering::Relaxed);
    SCTLR_EL1.set(SCTLR_EL1.get() | enables & !ACTIVE);
    VBAR_EL1.set(vectors);
    ELR_EL2.set(vectors + call_site() % el1::VECTOR_TABLE_SIZE);
    Ok(())
}
