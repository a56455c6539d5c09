//! SMCCC calls, by HVC or SMC. Only those for a CPU's workarounds, and those that the settings list, are
//! forwarded to firmware.

use core::sync::atomic::Ordering;

use smccc::arch::{SMCCC_ARCH_FEATURES, SMCCC_VERSION};
use xomvisor_abi::call::{Call, LaterCall, Modules, Query, Status, UID, UID_QUERY};
use xomvisor_policy::workarounds;

use super::violation::Violation;
use super::{dma, failure, halt, link, lockdown, psci, seal};
use crate::arch::frame::Frame;
use crate::arch::pool;
use crate::drivers::{console, firmware};
use crate::guest::{Guest, TURNS, protections};

/// SMCCC 1.1: registers from x4 up are preserved.
const VERSION: i64 = 0x1_0001;
/// Set in the number of a function that takes 64-bit arguments.
const WIDE: u32 = 1 << 30;

pub fn serve(guest: &Guest, immediate: u16, frame: &mut Frame) -> Result<(), Violation> {
    let function = frame.0[0] as u32;
    let width = if function & WIDE != 0 { u64::MAX } else { u32::MAX.into() };
    let arguments = [1, 2, 3, 4].map(|index| frame.0[index] & width);
    let not_supported = Status::NotSupported as i64;

    let result = match (function, Call::from_number(function)) {
        _ if immediate != 0 => not_supported,
        (_, Some(call)) => {
            let (status, result) = hypercall(guest, call, arguments, &mut frame.0[2..4]);
            frame.0[1] = result;
            status as i64
        }
        _ if let Some(call) = LaterCall::from_number(function) => {
            let (status, result) = later_hypercall(guest, call, frame);
            frame.0[1] = result;
            status as i64
        }
        (UID_QUERY, _) => {
            frame.0[..4].copy_from_slice(&UID.map(u64::from));
            return Ok(());
        }
        (SMCCC_VERSION, _) => VERSION,
        (SMCCC_ARCH_FEATURES, _)
            if matches!(arguments[0] as u32, SMCCC_VERSION | SMCCC_ARCH_FEATURES) =>
        {
            0
        }
        (SMCCC_ARCH_FEATURES, _) if workarounds::forwards_discovery(arguments[0] as u32) => {
            firmware::discover(arguments[0] as u32).into()
        }
        _ if guest.workarounds.forwards(function) => {
            firmware::work_around(function, arguments[0] != 0);
            return Ok(());
        }
        _ if guest.firmware_calls.contains(&function) => {
            let results = firmware::forward(function, &frame.0[1..8]);
            frame.0[..4].copy_from_slice(&results);
            return Ok(());
        }
        _ => psci::serve(guest, function, arguments).map_or(not_supported, i64::from),
    };
    frame.0[0] = result as u64;
    Ok(())
}

/// Returns the status, and the value for x1. `more` is x2 and x3.
fn hypercall(
    guest: &Guest,
    call: Call,
    [x1, x2, x3, x4]: [u64; 4],
    more: &mut [u64],
) -> (Status, u64) {
    match call {
        Call::Lockdown => (lockdown::request(guest, x1), 0),
        Call::Query => Query::from_number(x1)
            .map_or((Status::NotSupported, 0), |item| (Status::Ok, query(guest, item))),
        Call::ReadLog => (Status::Ok, console::journal().word(x1)),
        Call::SealCode | Call::SealData if guest.settings.deny_modules => (Status::Denied, 0),
        Call::SealCode => seal::attempt(guest, |memory| memory.seal_code(x1, x2, x3, x4)),
        Call::SealData => seal::attempt(guest, |memory| memory.seal_data(x1, x2, x3)),
        Call::AuthFailure => (failure::count(guest, x1), 0),
        Call::Unseal => seal::attempt(guest, |memory| memory.unseal(x1)),
        Call::SetBranch => seal::attempt(guest, |memory| memory.set_branch(x1, x2 != 0)),
        Call::ReadSealed => with_word(guest.state.lock().memory.read_fixup(x1)),
        Call::CheckModule => link::check(guest, x1, x2),
        Call::LinkModule => link::start(guest, x1),
        Call::LinkStep => link::step(guest, x1, more),
        Call::CloseModules => link::close(guest),
    }
}

/// The same, for the calls that came with descriptor version 3.
fn later_hypercall(guest: &Guest, call: LaterCall, frame: &Frame) -> (Status, u64) {
    let (x1, link) = (frame.0[1], frame.0[30]);
    match call {
        LaterCall::Halt => halt::request(guest, x1, link),
        LaterCall::ReadCode => with_word(guest.state.lock().memory.read_code(x1)),
        _ => (Status::NotSupported, 0),
    }
}

fn with_word(outcome: Result<u32, xomvisor_memory::Error>) -> (Status, u64) {
    match outcome {
        Ok(word) => (Status::Ok, word.into()),
        Err(error) => (seal::status(error), 0),
    }
}

fn query(guest: &Guest, item: Query) -> u64 {
    match item {
        Query::Protections => protections::in_force(guest, guest.lock.is_completed()),
        Query::Violations => {
            dma::report(guest);
            guest.total(|count| &count.violations)
        }
        Query::AuthFailures => guest.state.lock().auth_failures.into(),
        Query::ModulesDenied => (guest.state.lock().memory.modules() == Modules::Deny).into(),
        Query::Modules => guest.state.lock().memory.modules() as u64,
        Query::Locks => TURNS.load(Ordering::Relaxed),
        Query::PoolUsed => pool::used(),
        Query::ExitsCall => guest.total(|count| &count.calls),
        Query::ExitsRegister => {
            let short = guest.cpus.iter().map(|cpu| cpu.local.short_exits.load(Ordering::Relaxed));
            short.fold(guest.total(|count| &count.registers), u64::wrapping_add)
        }
        Query::ExitsAbort => guest.total(|count| &count.aborts),
        Query::ExitsUserKeys => guest.total(|count| &count.user_keys),
    }
}
