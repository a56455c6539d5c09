//! The memory that the hypervisor takes beyond its image.

use alloc::vec::Vec;

use xomvisor_guest_loader::Error;
use xomvisor_guest_loader::layout::Layout;
use xomvisor_memory::Region;

use super::own_map;
use crate::arch::cpu::{self, Local};
use crate::arch::own_memory::image;
use crate::arch::pool;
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
    let mut regions = alloc::vec![image()];
    let mut locals = alloc::vec![cpu::local()];
    let others = affinities.len() as u64 - 1;
    if others != 0 {
        let whole = layout.allocate("the CPUs' stacks", others * PER_CPU)?;
        let stacks = whole.below(whole.start() + others * STACK_STRIDE);
        own_map::guard(stacks, STACK_STRIDE)?;
        for index in 1..affinities.len() {
            let top = stacks.start() + index as u64 * STACK_STRIDE;
            // SAFETY: `allocate` gives mapped RAM that nothing else occupies, and stage 2 will hide it.
            let local = unsafe { &mut *(top as *mut Local).sub(1) };
            *local = Local { index, ..Local::default() };
            locals.push(local);
        }
        let [_, after_stacks] = whole.without(stacks);
        // SAFETY: the same.
        unsafe { pool::add(after_stacks) };
        regions.push(whole);
    }
    if extra != 0 {
        let extra = layout.allocate("the extra pool", extra)?;
        // SAFETY: the same.
        unsafe { pool::add(extra) };
        regions.push(extra);
    }
    let mut cpus = Vec::with_capacity(affinities.len());
    for (affinity, local) in affinities.iter().zip(locals) {
        cpus.push(PerCpu {
            affinity: *affinity,
            local,
            counters: Default::default(),
            saved_enables: Default::default(),
            saved_vectors: Default::default(),
        });
    }
    Ok(Taken { regions, cpus })
}
