//! The count of pointer authentication failures, which keeps signatures from being guessed.

use xomvisor_abi::call::Status;

use super::violation;
use crate::arch::cpu;
use crate::guest::{Guest, power};

/// Counts a failure at `pc`, and halts the machine at the limit.
pub fn count(guest: &Guest, pc: u64) -> Status {
    let limit = guest.settings.failure_limit;
    let cpu = cpu::index();
    let mut state = guest.state.lock();
    state.auth_failures = state.auth_failures.saturating_add(1);
    let count = state.auth_failures;
    drop(state);

    if count >= limit || violation::may_log(guest) {
        log::warn!("pointer authentication failure {count} of {limit}, at pc {pc:#x} on CPU {cpu}");
    }
    if count >= limit {
        log::error!("halting, because pac-failure-limit is {limit}");
        power::halt(guest);
    }
    Status::Ok
}
