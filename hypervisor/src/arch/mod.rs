//! The CPU: entry and exit, its registers, caches and MMU.

/// Reads a system register that `aarch64-cpu` does not have.
macro_rules! mrs {
    ($name:expr) => {{
        let value: u64;
        // SAFETY: reading a system register changes no memory.
        unsafe { core::arch::asm!(concat!("mrs {}, ", $name), out(reg) value, options(nomem, nostack)) };
        value
    }};
}

/// Writes a system register that `aarch64-cpu` does not have.
macro_rules! msr {
    ($name:expr, $value:expr) => {{
        let value: u64 = $value;
        // SAFETY: every use names a register that governs EL1 and EL0, not EL2's own execution.
        unsafe { core::arch::asm!(concat!("msr ", $name, ", {}"), in(reg) value, options(nomem, nostack)) };
    }};
}

pub mod cache;
pub mod el1;
pub mod el2;
pub mod entry;
pub mod features;
pub mod mmu;

use aarch64_cpu::registers::{CNTFRQ_EL0, CNTPCT_EL0, MPIDR_EL1, Readable, TPIDR_EL2};

/// MPIDR_EL1's four affinity fields.
const AFFINITY: u64 = 0xff_00ff_ffff;

/// This CPU's place in the machine's list. The boot CPU is 0.
pub fn cpu_index() -> usize {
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
