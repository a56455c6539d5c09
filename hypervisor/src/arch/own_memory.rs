//! The hypervisor's own memory, as the linker script lays it out.

use xomvisor_memory::Region;

/// The boot CPU's stack, with the `Local` above it. It has room to walk the deepest tree. The others' stacks are
/// outside the image.
pub const BOOT_STACK_SIZE: u64 = 76 << 10;

unsafe extern "C" {
    safe static __start: [u8; 0];
    safe static __end: [u8; 0];
    safe static warm_entry: [u8; 0];
}

/// The memory between two symbols of the linker script.
pub fn between(start: &[u8; 0], end: &[u8; 0]) -> Region {
    let start = start.as_ptr() as u64;
    let end = end.as_ptr() as u64;
    Region::new(start, end - start).expect("the linker script orders these")
}

/// All of the memory that the image occupies.
pub fn image() -> Region {
    between(&__start, &__end)
}

/// Where firmware is to start a CPU, with the address of the CPU's `Local` as the context.
pub fn warm_entry_address() -> u64 {
    warm_entry.as_ptr() as u64
}

/// A slice of physical memory.
///
/// # Safety
///
/// The region must be mapped, and nothing else may access it while the slice lives.
pub unsafe fn ram(region: Region) -> &'static mut [u8] {
    // SAFETY: as the caller guarantees.
    unsafe { core::slice::from_raw_parts_mut(region.start() as *mut u8, region.size() as usize) }
}
