//! The CPU that is running this code.

use aarch64_cpu::registers::{CNTFRQ_EL0, CNTPCT_EL0, MPIDR_EL1, Readable, TPIDR_EL2};

/// MPIDR_EL1's four affinity fields.
const AFFINITY: u64 = 0xff_00ff_ffff;

/// This CPU's place in the machine's list. The boot CPU is 0.
pub fn index() -> usize {
    TPIDR_EL2.get() as usize
}

/// This CPU's name in PSCI and in the device tree.
pub fn affinity() -> u64 {
    MPIDR_EL1.get() & AFFINITY
}

/// The seconds since the counter started.
pub fn seconds() -> u64 {
    // If firmware has not set the frequency, the highest one makes no time-out come early.
    let frequency = Some(CNTFRQ_EL0.get()).filter(|hertz| *hertz != 0).unwrap_or(1_000_000_000);
    CNTPCT_EL0.get() / frequency
}

/// Stops it.
pub fn park() -> ! {
    loop {
        aarch64_cpu::asm::wfi();
    }
}
