//! The page that holds the keys. Every way of turning the machine off wipes it, a panic included, so this
//! takes no lock and trusts no other state.

use core::sync::atomic::{AtomicU64, Ordering};

use xomvisor_memory::{Frame, Region};
use zeroize::Zeroize;

use super::{cache, own_memory};

/// Its address, or zero.
static PAGE: AtomicU64 = AtomicU64::new(0);

/// Names the page, before the keys go into it.
///
/// # Safety
///
/// It must be mapped RAM, and nothing may depend on its contents once the machine is going off.
pub unsafe fn register(page: Frame) {
    PAGE.store(page.start().0, Ordering::Release);
}

/// Zeroes it, in memory and in every cache.
pub fn wipe() {
    let page = Region::page_of(PAGE.load(Ordering::Acquire));
    if page.start() != 0 {
        // SAFETY: as the caller of `register` guarantees.
        unsafe { own_memory::ram(page) }.zeroize();
        cache::flush(page);
        cache::invalidate_instructions();
    }
}
