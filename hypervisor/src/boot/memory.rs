//! The memory that the hypervisor takes beyond its image, and what it wipes.

use alloc::vec::Vec;

use xomvisor_guest_loader::Error;
use xomvisor_guest_loader::layout::Layout;
use xomvisor_memory::Region;

use super::mmu;
use crate::arch::cpu::{self, Local};
use crate::arch::layout::{image, ram};
use crate::arch::{cache, pool};
use crate::guest::PerCpu;

/// What each CPU but the first costs.
const PER_CPU: u64 = 32 << 10;
/// The part of that which is an unmapped page, a stack and a `Local`. The rest goes to the pool.
const STACK_STRIDE: u64 = 28 << 10;

/// The hypervisor's memory.
pub struct Taken {
    pub regions: Vec<Region>,
    pub cpus: Vec<PerCpu>,
}

/// Takes memory for the CPUs that have these affinities, the running one first, and for any extra pool.
pub fn take(layout: &mut Layout, affinities: &[u64], extra: u64) -> Result<Taken, Error<'static>> {
    let (mut regions, mut locals) = (alloc::vec![image()], alloc::vec![cpu::local()]);
    let others = affinities.len() as u64 - 1;
    if others != 0 {
        let whole = layout.allocate("the CPUs' stacks", others * PER_CPU)?;
        let stacks = whole.below(whole.start() + others * STACK_STRIDE);
        mmu::guard(stacks, STACK_STRIDE)?;
        for index in 1..affinities.len() {
            let top = stacks.start() + index as u64 * STACK_STRIDE;
            // SAFETY: `allocate` gives mapped RAM that nothing else occupies, and stage 2 will hide it.
            let local = unsafe { &mut *(top as *mut Local).sub(1) };
            *local = Local { index, ..Local::default() };
            locals.push(local);
        }
        // SAFETY: the same.
        unsafe { pool::add(whole.without(stacks)[1]) };
        regions.push(whole);
    }
    if extra != 0 {
        let extra = layout.allocate("the extra pool", extra)?;
        // SAFETY: the same.
        unsafe { pool::add(extra) };
        regions.push(extra);
    }
    let cpu = |(affinity, local): (&u64, _)| PerCpu {
        affinity: *affinity,
        local,
        counters: Default::default(),
        saved_enables: Default::default(),
        saved_vectors: Default::default(),
    };
    Ok(Taken { regions, cpus: affinities.iter().zip(locals).map(cpu).collect() })
}

/// Zeroes all RAM that holds nothing for this boot. Firmware's copies of a seed can be anywhere in it.
pub fn wipe_free(layout: &Layout) {
    // No slice can start at address 0.
    let first_byte = Region::page_of(0).below(1);
    for region in layout.free().into_iter().map(|free| free.without(first_byte)[1]) {
        // SAFETY: it is mapped, and nothing has claimed it.
        wipe(unsafe { ram(region) });
        cache::flush(region);
    }
}

/// A tree may be a megabyte of padding. In blocks, this takes a third of the instructions that `memset` does.
pub fn wipe(bytes: &mut [u8]) {
    let (before, blocks, after) = bytemuck::pod_align_to_mut::<u8, [u64; 8]>(bytes);
    for block in blocks {
        *block = [0; 8];
        zeroize::optimization_barrier(block);
    }
    before.fill(0);
    after.fill(0);
    zeroize::optimization_barrier(bytes);
}
