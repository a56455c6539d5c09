//! RAM, and what firmware keeps of it.

use alloc::vec::Vec;

use xomvisor_memory::Region;

/// The machine's memory.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Memory {
    /// RAM, in whole pages. Banks are in order, and do not touch.
    pub ram: Vec<Region>,
    /// Memory that firmware has reserved.
    pub reserved: Vec<Region>,
    /// The part of that which it has marked `no-map`.
    pub no_map: Vec<Region>,
}

impl Memory {
    /// RAM, less the pages that `holes` touch.
    pub fn ram_without(&self, holes: &[Region]) -> Vec<Region> {
        let mut ram = self.ram.clone();
        for hole in holes {
            if hole.size() != 0 {
                ram = without(&ram, hole.round_out());
            }
        }
        ram
    }

    /// Whether all of `region` is RAM.
    pub fn is_ram(&self, region: Region) -> bool {
        self.ram.iter().any(|bank| bank.contains(region))
    }

    /// The amount of RAM.
    pub fn ram_size(&self) -> u64 {
        self.ram.iter().map(|bank| bank.size()).sum()
    }
}

/// What is left of `parts` around a hole.
pub(crate) fn without(parts: &[Region], hole: Region) -> Vec<Region> {
    parts.iter().flat_map(|part| part.without(hole)).filter(|piece| piece.size() != 0).collect()
}

/// Sorts regions, and makes one of any that touch.
pub(crate) fn join(regions: &mut Vec<Region>) {
    regions.sort_unstable_by_key(|region| region.start());
    regions.dedup_by(|next, last| {
        if next.start() > last.end() {
            return false;
        }
        let size = next.end().max(last.end()) - last.start();
        let Some(joined) = Region::new(last.start(), size) else { return false };
        *last = joined;
        true
    });
}
