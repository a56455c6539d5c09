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
    CNTPCT_EL0.get() / CNTFRQ_EL0.get().max(1)
}

/// Stops it.
pub fn park() -> ! {
    loop {
        aarch64_cpu::asm::wfi();
    }
}
