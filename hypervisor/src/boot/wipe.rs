//! Wiping memory that may hold a seed.

use xomvisor_guest_loader::layout::Layout;
use xomvisor_memory::Region;

use crate::arch::cache;
use crate::arch::own_memory::ram;

/// Zeroes all RAM that holds nothing for this boot. Firmware's copies of a seed can be anywhere in it.
pub fn free_ram(layout: &Layout) {
    // No slice can start at address 0.
    let first_byte = Region::page_of(0).below(1);
    for free in layout.free() {
        let [_, region] = free.without(first_byte);
        // SAFETY: it is mapped, and nothing has claimed it.
        bytes(unsafe { ram(region) });
        cache::flush(region);
    }
}

/// A tree may be a megabyte of padding. In blocks, this takes a third of the instructions that `memset` does.
pub fn bytes(bytes: &mut [u8]) {
    let (before, blocks, after) = bytemuck::pod_align_to_mut::<u8, [u64; 8]>(bytes);
    for block in blocks {
        *block = [0; 8];
        zeroize::optimization_barrier(block);
    }
    before.fill(0);
    after.fill(0);
    zeroize::optimization_barrier(bytes);
}
