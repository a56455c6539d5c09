//! The switch of the path in `entry/vectors.S` that serves a context switch.

use core::sync::atomic::{AtomicU32, Ordering};

use xomvisor_policy::trap::TTBR0_WRITE;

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
