//! SMCCC calls, by HVC or SMC. None is forwarded to firmware as it stands.

use smccc::arch::{SMCCC_ARCH_FEATURES, SMCCC_VERSION};
use xomvisor_abi::call::{Call, Query, Status, UID, UID_QUERY};

use super::{Violation, lockdown, psci};
use crate::arch::entry::Frame;
use crate::guest::Guest;
use crate::{pool, protections};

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
            let outcome = hypercall(guest, call, arguments);
            frame.0[1] = outcome.unwrap_or(0);
            outcome.err().unwrap_or(Status::Ok) as i64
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
        _ => psci::serve(guest, function, arguments).map_or(not_supported, i64::from),
    };
    frame.0[0] = result as u64;
    Ok(())
}

fn hypercall(guest: &Guest, call: Call, arguments: [u64; 4]) -> Result<u64, Status> {
    match call {
        Call::Lockdown => lockdown::request(guest, arguments[0]).map(|()| 0),
        Call::Query => Query::from_number(arguments[0])
            .map(|item| query(guest, item))
            .ok_or(Status::NotSupported),
    }
}

fn query(guest: &Guest, item: Query) -> u64 {
    match item {
        Query::Protections => protections::in_force(guest, guest.state.lock().locked.is_some()),
        Query::Violations => guest.total(|count| &count.violations),
        Query::PoolUsed => pool::used(),
        Query::ExitsCall => guest.total(|count| &count.calls),
        Query::ExitsRegister => guest.total(|count| &count.registers),
        Query::ExitsAbort => guest.total(|count| &count.aborts),
        Query::ExitsUserKeys => guest.total(|count| &count.user_keys),
    }
}
