//! The hypervisor's own memory, as the linker script lays it out.

use xomvisor_abi::{MAX_CPUS, PAGE_SIZE};
use xomvisor_memory::{Own, Region};

pub const STACK_SHIFT: u64 = 15;
/// A stack and the unmapped page below it.
pub const STACK_STRIDE: u64 = 1 << STACK_SHIFT;
/// Above a stack is its CPU's count of short exits, where `vectors.S` finds it by SP.
pub const STACK_TOP: u64 = STACK_STRIDE - 16;
pub const STACK_SIZE: u64 = STACK_TOP - PAGE_SIZE;

unsafe extern "C" {
    safe static __start: [u8; 0];
    safe static __constants: [u8; 0];
    safe static __variables: [u8; 0];
    safe static __stacks: [u8; 0];
    safe static __pool: [u8; 0];
    safe static __end: [u8; 0];
    safe static warm_entry: [u8; 0];
}

fn between(start: &[u8; 0], end: &[u8; 0]) -> Region {
    let (start, end) = (start.as_ptr() as u64, end.as_ptr() as u64);
    Region::new(start, end - start).expect("the linker script orders these")
}

/// All of the memory that the image occupies.
pub fn image() -> Region {
    between(&__start, &__end)
}

/// The part of the image that is the allocator's.
pub fn pool() -> Region {
    between(&__pool, &__end)
}

/// Where firmware is to start a CPU, with the CPU's index as the context.
pub fn warm_entry_address() -> u64 {
    warm_entry.as_ptr() as u64
}

/// The unmapped page below each CPU's stack.
pub fn guard_pages() -> impl Iterator<Item = u64> {
    (__stacks.as_ptr() as u64..).step_by(STACK_STRIDE as usize).take(MAX_CPUS)
}

/// The parts of the image and their permissions. The gaps are the stacks' guard pages.
pub fn segments() -> impl Iterator<Item = (Region, Own)> {
    let stacks =
        guard_pages().filter_map(|guard| Region::new(guard + PAGE_SIZE, STACK_STRIDE - PAGE_SIZE));
    let data = [between(&__variables, &__stacks), pool()].into_iter().chain(stacks);
    [
        (between(&__start, &__constants), Own::Code),
        (between(&__constants, &__variables), Own::Constant),
    ]
    .into_iter()
    .chain(data.map(|region| (region, Own::Data)))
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
