//! The CPU that is running this code.

use core::sync::atomic::AtomicU64;

use aarch64_cpu::registers::{CNTFRQ_EL0, CNTPCT_EL0, Readable, TPIDR_EL2};

/// What lies just above a CPU's stack. TPIDR_EL2 holds its address, and so does an empty stack's SP.
#[derive(Default)]
#[repr(C, align(16))]
pub struct Local {
    /// The exits that `entry/vectors.S` has served by itself. It must come first.
    pub short_exits: AtomicU64,
    /// The CPU's place in the machine's list. The boot CPU is 0.
    pub index: usize,
    /// While it waits for a lock: the turn that it last saw, and the second at which it first saw it.
    pub sighting: [AtomicU64; 2],
}

/// This CPU's.
pub fn local() -> &'static Local {
    // SAFETY: each entry sets the register to one that boot has made, and that is never freed.
    unsafe { &*(TPIDR_EL2.get() as *const Local) }
}

/// This CPU's place in the machine's list.
pub fn index() -> usize {
    local().index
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
