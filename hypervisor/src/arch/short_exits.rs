//! The switch and the counts of the path in `entry/vectors.S` that serves a context switch.

use core::sync::atomic::{AtomicU32, AtomicU64, Ordering};

use xomvisor_policy::trap::TTBR0_WRITE;

use super::layout::{self, STACK_TOP};

/// What that path compares syndromes with. While it is zero, none matches.
pub static TTBR0_SYNDROME: AtomicU32 = AtomicU32::new(0);

#[cfg(feature = "bench-key-call")]
unsafe extern "C" {
    safe fn remember_keys();
}

/// From now on that path makes the writes by itself. Until lockdown, Rust must see them.
pub fn start() {
    TTBR0_SYNDROME.store(TTBR0_WRITE, Ordering::Relaxed);
    #[cfg(feature = "bench-key-call")]
    remember_keys();
}

/// How many it has made, on all CPUs.
pub fn count() -> u64 {
    let on_one_cpu = |guard_page: u64| {
        // SAFETY: the word is mapped, aligned and zeroed at boot, and is above all use of the stack.
        unsafe { AtomicU64::from_ptr((guard_page + STACK_TOP) as *mut u64) }.load(Ordering::Relaxed)
    };
    layout::guard_pages().map(on_one_cpu).fold(0, u64::wrapping_add)
}
