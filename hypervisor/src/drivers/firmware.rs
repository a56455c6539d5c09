//! Calls to the firmware at EL3. It only ever gets the hypervisor's own entry point.

use smccc::arch::{SMCCC_ARCH_FEATURES, SMCCC_VERSION};
use smccc::psci::{self, AffinityState, Error, LowestAffinityLevel};
use smccc::{Call, Smc};

use crate::arch::{cpu, layout, secret};

/// In the feature flags of CPU_SUSPEND: `power_state` has the extended format.
const EXTENDED_FORMAT: u32 = 1 << 1;
/// StateType in a `power_state`, in the original format and in the extended one.
const POWER_DOWN: u32 = 1 << 16;
const POWER_DOWN_EXTENDED: u32 = 1 << 30;

/// From Arm's True Random Number Generator Firmware Interface, DEN0098.
const TRNG_VERSION: u32 = 0x8400_0050;
const TRNG_RND64: u32 = 0xc400_0053;
const TRNG_BITS: u64 = 192;

/// Starts another CPU, which will know itself by `index`.
pub fn cpu_on(affinity: u64, index: usize) -> Result<(), Error> {
    psci::cpu_on::<Smc>(affinity, layout::warm_entry_address(), index as u64)
}

/// Turns this CPU off. Returns only if firmware refuses.
pub fn cpu_off() {
    let _ = psci::cpu_off::<Smc>();
}

/// Suspends this CPU. If it loses power, it starts again as any other CPU does.
pub fn cpu_suspend(power_state: u32) -> Result<(), Error> {
    psci::cpu_suspend::<Smc>(power_state, layout::warm_entry_address(), cpu::index() as u64)
}

/// The flag, among those of CPU_SUSPEND, that gives the format of a `power_state`.
pub fn suspend_format() -> u32 {
    psci::psci_features::<Smc>(psci::PSCI_CPU_SUSPEND_64).unwrap_or(0) & EXTENDED_FORMAT
}

/// Whether a CPU may lose its registers in this state.
pub fn loses_context(power_state: u32) -> bool {
    let state_type = if suspend_format() == 0 { POWER_DOWN } else { POWER_DOWN_EXTENDED };
    power_state & state_type != 0
}

/// Whether a CPU is on.
pub fn cpu_state(affinity: u64) -> Result<AffinityState, Error> {
    psci::affinity_info::<Smc>(affinity, LowestAffinityLevel::All)
}

/// Firmware older than SMCCC 1.1 need not survive a call that it does not know.
fn takes_any_call() -> bool {
    psci::psci_features::<Smc>(SMCCC_VERSION).is_ok()
}

/// What it says, on this CPU, of one of SMCCC's own functions.
pub fn discover(function: u32) -> i32 {
    if !takes_any_call() {
        return smccc::arch::error::NOT_SUPPORTED;
    }
    Smc::call32(SMCCC_ARCH_FEATURES, [function, 0, 0, 0, 0, 0, 0])[0].cast_signed()
}

/// Calls a workaround that [`discover`] has found. Only the second takes an argument.
pub fn work_around(function: u32, enable: bool) {
    Smc::call32(function, [enable.into(), 0, 0, 0, 0, 0, 0]);
}

/// Whether it has a random number generator.
pub fn has_trng() -> bool {
    takes_any_call() && Smc::call32(TRNG_VERSION, [0; 7])[0].cast_signed() > 0
}

/// Random bits from that generator, if it has any ready.
pub fn random() -> Option<[u64; 3]> {
    let mut arguments = [0; 17];
    arguments[0] = TRNG_BITS;
    let [status, high, middle, low, ..] = Smc::call64(TRNG_RND64, arguments);
    (status as u32 == 0).then_some([high, middle, low])
}

/// Wipes the keys, and resets the machine.
pub fn reset() -> ! {
    secret::wipe();
    log::logger().flush();
    let _ = psci::system_reset::<Smc>();
    power_off()
}

/// Wipes the keys, and powers the machine off.
pub fn power_off() -> ! {
    secret::wipe();
    log::logger().flush();
    let _ = psci::system_off::<Smc>();
    cpu::park()
}
