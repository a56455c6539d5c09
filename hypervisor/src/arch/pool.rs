//! The hypervisor's heap. After boot, every allocation from it is one that can fail cleanly.

use core::alloc::{GlobalAlloc, Layout};
use core::ptr::{self, NonNull};

use aarch64_cpu::registers::{CurrentEL, Readable, SCTLR_EL2};
use buddy_system_allocator::Heap;
use spin::mutex::SpinMutex;
use xomvisor_memory::Region;

/// Blocks of up to 2^31 bytes.
const ORDERS: usize = 32;

struct Pool(SpinMutex<Heap<ORDERS>>);

/// Each entry to the image zeroes it, which leaves it empty.
#[global_allocator]
#[unsafe(link_section = ".bss.pool")]
static POOL: Pool = Pool(SpinMutex::new(Heap::new()));

impl Pool {
    fn with<T>(&self, act: impl FnOnce(&mut Heap<ORDERS>) -> T) -> T {
        if CurrentEL.matches_all(CurrentEL::EL::EL2) && SCTLR_EL2.is_set(SCTLR_EL2::M) {
            return act(&mut self.0.lock());
        }
        // SAFETY: with the MMU off, where exclusive accesses may fault, only the boot CPU runs and
        // interrupts are masked.
        act(unsafe { &mut *self.0.as_mut_ptr() })
    }
}

// SAFETY: the buddy allocator hands out each block of its memory once, aligned as asked.
unsafe impl GlobalAlloc for Pool {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        self.with(|heap| heap.alloc(layout)).map_or(ptr::null_mut(), NonNull::as_ptr)
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: by this trait's contract, `block` came from `alloc` with this layout.
        self.with(|heap| unsafe { heap.dealloc(NonNull::new_unchecked(block), layout) });
    }
}

/// Gives `region` to the pool.
///
/// # Safety
///
/// It must be writable RAM that nothing else uses, now or later.
pub unsafe fn add(region: Region) {
    // SAFETY: as the caller guarantees.
    POOL.with(|heap| unsafe { heap.add_to_heap(region.start() as usize, region.end() as usize) });
}

/// The bytes in use.
pub fn used() -> u64 {
    POOL.with(|heap| heap.stats_alloc_actual() as u64)
}

/// The bytes that are not.
pub fn free() -> u64 {
    POOL.with(|heap| (heap.stats_total_bytes() - heap.stats_alloc_actual()) as u64)
}
