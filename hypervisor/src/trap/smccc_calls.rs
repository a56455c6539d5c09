//! SMCCC calls, by HVC or SMC. Only those for a CPU's workarounds, and those that the settings list, are
//! forwarded to firmware.

use smccc::arch::error::{NOT_SUPPORTED, SUCCESS};
use smccc::arch::{SMCCC_ARCH_FEATURES, SMCCC_VERSION};
use xomvisor_abi::call::{Call, LaterCall, UID, UID_QUERY};
use xomvisor_policy::workarounds;

use super::{hypercalls, psci};
use crate::arch::guest_registers::GuestRegisters;
use crate::drivers::firmware;
use crate::guest::Guest;

/// SMCCC 1.1: registers from x4 up are preserved.
const VERSION: i32 = 0x1_0001;
/// Set in the number of a function that takes 64-bit arguments.
const WIDE: u32 = 1 << 30;

/// `immediate` is the instruction's own, which SMCCC requires to be zero.
pub fn serve(guest: &Guest, immediate: u16, registers: &mut GuestRegisters) {
    let function = registers.x[0] as u32;
    let width = if function & WIDE != 0 { u64::MAX } else { u32::MAX.into() };
    let arguments = [1, 2, 3, 4].map(|index| registers.x[index] & width);

    if immediate != 0 {
        give_result(registers, NOT_SUPPORTED);
    } else if let Some(call) = Call::from_number(function) {
        hypercalls::serve(guest, call, arguments).give(registers);
    } else if let Some(call) = LaterCall::from_number(function) {
        hypercalls::serve_later(guest, call, registers).give(registers);
    } else if function == UID_QUERY {
        registers.x[..4].copy_from_slice(&UID.map(u64::from));
    } else if function == SMCCC_VERSION {
        give_result(registers, VERSION);
    } else if function == SMCCC_ARCH_FEATURES {
        give_result(registers, arch_features(arguments[0] as u32));
    } else if guest.workarounds.forwards(function) {
        firmware::work_around(function, arguments[0] != 0);
    } else if guest.firmware_calls.contains(&function) {
        let results = firmware::forward(function, &registers.x[1..8]);
        registers.x[..4].copy_from_slice(&results);
    } else {
        give_result(registers, psci::serve(guest, function, arguments));
    }
}

fn give_result(registers: &mut GuestRegisters, result: i32) {
    registers.x[0] = i64::from(result).cast_unsigned();
}

/// Whether one of SMCCC's own functions is there.
fn arch_features(function: u32) -> i32 {
    if function == SMCCC_VERSION || function == SMCCC_ARCH_FEATURES {
        SUCCESS
    } else if workarounds::forwards_discovery(function) {
        firmware::discover(function)
    } else {
        NOT_SUPPORTED
    }
}
