//! The CPU that is running this code.

use core::sync::atomic::{AtomicBool, AtomicU64};
use core::time::Duration;

use aarch64_cpu::registers::{CNTFRQ_EL0, CNTPCT_EL0, MPIDR_EL1, Readable, TPIDR_EL2};

/// What lies just above a CPU's stack. TPIDR_EL2 holds its address, and so does an empty stack's SP.
#[derive(Default)]
#[repr(C, align(16))]
pub struct Local {
    /// The exits that `entry/vectors.S` has served by itself. It must come first.
    pub short_exits: AtomicU64,
    /// The CPU's place in the machine's list. The boot CPU is 0.
    pub index: usize,
    /// While it waits for the lock on the guest's state: the turn that it last saw.
    pub seen_turn: AtomicU64,
    /// The second at which it first saw that turn.
    pub seen_since: AtomicU64,
    /// It has interrupted the guest, which has not answered yet.
    pub is_ringing: AtomicBool,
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

/// MPIDR_EL1's four affinity fields, which are a CPU's name in PSCI and in firmware's description.
pub fn affinity() -> u64 {
    MPIDR_EL1.get() & 0xff_00ff_ffff
}

/// The seconds since the counter started.
pub fn seconds() -> u64 {
    CNTPCT_EL0.get() / hertz()
}

/// The same, more exactly.
pub fn uptime() -> Duration {
    let (count, hertz) = (CNTPCT_EL0.get(), hertz());
    Duration::new(count / hertz, (count % hertz * 1_000_000_000 / hertz) as u32)
}

fn hertz() -> u64 {
    match CNTFRQ_EL0.get() as u32 {
        // Firmware has not set the frequency. With the highest one, no time-out comes early.
        0 => 1_000_000_000,
        hertz => hertz.into(),
    }
}

/// Stops it.
pub fn park() -> ! {
    loop {
        aarch64_cpu::asm::wfi();
    }
}

/// REVIDR_EL1, which says what fixes this CPU has beyond those of its version.
pub fn revision() -> u64 {
    mrs!("revidr_el1")
}
