//! The machine, as its device tree describes it.

use alloc::vec::Vec;

pub use xomvisor_abi::MAX_CPUS;
use xomvisor_abi::PAGE_SIZE;
use xomvisor_memory::Region;

use crate::tree::{Node, Tree};

/// The most memory banks, and the most reserved regions.
pub const MAX_REGIONS: usize = 256;

/// Why the machine cannot be used.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs, reason = "the messages say it")]
pub enum Error {
    #[error("the device tree describes no RAM: add a node with device_type = \"memory\"")]
    NoRam,
    #[error(
        "the device tree has more than {MAX_REGIONS} memory banks or reserved regions: merge some"
    )]
    TooManyRegions,
    #[error(
        "RAM is in too many small pieces to be mapped: align reserved regions to 2 MiB, or remove some"
    )]
    Scattered,
    #[error("the device tree has no CPU with the boot CPU's MPIDR, {0:#x}: correct /cpus")]
    NoBootCpu(u64),
    #[error(
        "the device tree has no PSCI 0.2 node with method = \"smc\": xomvisor needs PSCI firmware below it"
    )]
    NoPsci,
    #[error(
        "a CPU in the device tree has an enable-method other than \"psci\": xomvisor could not protect it"
    )]
    EnableMethod,
}

/// What the hypervisor needs to know of the machine.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Machine {
    /// RAM, in whole pages. Banks are in order, and do not touch.
    pub ram: Vec<Region>,
    /// Memory that firmware has reserved.
    pub reserved: Vec<Region>,
    /// The part of that which it has marked `no-map`.
    pub no_map: Vec<Region>,
    /// The CPUs' affinity values, the boot CPU first.
    pub cpus: Vec<u64>,
}

impl Machine {
    /// Reads the tree. `boot_cpu` is the affinity value of the CPU that is running.
    pub fn read(tree: &Tree, boot_cpu: u64) -> Result<Self, Error> {
        if psci_method_is(tree, "smc") != Some(true) {
            return Err(Error::NoPsci);
        }
        let memory = Self::read_memory(tree)?;
        Ok(Self { cpus: cpus(&tree.root(), boot_cpu)?, ..memory })
    }

    /// Reads all but the CPUs.
    pub fn read_memory(tree: &Tree) -> Result<Self, Error> {
        let (reserved, no_map) = Self::read_reserved(tree)?;
        Ok(Self { ram: ram(&tree.root())?, reserved, no_map, cpus: Vec::new() })
    }

    /// The reserved regions, and those of them that are `no-map`.
    pub(crate) fn read_reserved(tree: &Tree) -> Result<(Vec<Region>, Vec<Region>), Error> {
        let root = tree.root();
        let list = root.child("reserved-memory");
        let carve_outs = || list.iter().flat_map(Node::children).filter(Node::is_enabled);
        let reserved =
            at_most(tree.reservations().chain(carve_outs().flat_map(|node| node.reg())))?;
        let no_map = carve_outs().filter(is_no_map).flat_map(|node| node.reg()).collect();
        Ok((reserved, no_map))
    }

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

/// Whether a reserved region must not be mapped, even for speculation, by any but its own driver.
pub(crate) fn is_no_map(node: &Node) -> bool {
    node.has("no-map")
}

fn at_most(regions: impl Iterator<Item = Region>) -> Result<Vec<Region>, Error> {
    let regions: Vec<_> = regions.take(MAX_REGIONS + 1).collect();
    if regions.len() > MAX_REGIONS { Err(Error::TooManyRegions) } else { Ok(regions) }
}

pub(crate) fn has_type(node: &Node, device_type: &str) -> bool {
    node.string("device_type") == Some(device_type)
}

pub(crate) fn ram(root: &Node) -> Result<Vec<Region>, Error> {
    let nodes = root.children().filter(|node| has_type(node, "memory") && node.is_enabled());
    let mut banks = at_most(nodes.flat_map(|node| node.reg()))?;
    join(&mut banks);
    let whole_pages = |bank: Region| {
        let start = bank.start().next_multiple_of(PAGE_SIZE);
        Region::new(start, (bank.end() / PAGE_SIZE * PAGE_SIZE).checked_sub(start)?)
    };
    banks = banks.into_iter().filter_map(whole_pages).filter(|bank| bank.size() != 0).collect();
    if banks.is_empty() { Err(Error::NoRam) } else { Ok(banks) }
}

fn cpus(root: &Node, boot_cpu: u64) -> Result<Vec<u64>, Error> {
    let list = root.child("cpus").ok_or(Error::NoBootCpu(boot_cpu))?;
    let mut cpus = alloc::vec![boot_cpu];
    let mut has_boot_cpu = false;
    let mut left_out = 0;
    for cpu in list.children().filter(|node| has_type(node, "cpu")) {
        if cpu.string("enable-method").is_some_and(|method| method != "psci") {
            return Err(Error::EnableMethod);
        }
        match cpu.number("reg") {
            Some(affinity) if affinity == boot_cpu => has_boot_cpu = true,
            Some(_) if cpus.len() == MAX_CPUS => left_out += 1,
            Some(affinity) if !cpus.contains(&affinity) => cpus.push(affinity),
            _ => {}
        }
    }
    if left_out != 0 {
        log::warn!("{left_out} CPU(s) stay off, since xomvisor starts at most {MAX_CPUS}");
    }
    if has_boot_cpu { Ok(cpus) } else { Err(Error::NoBootCpu(boot_cpu)) }
}

/// Whether a node describes PSCI with the standard function numbers.
pub(crate) fn is_psci(node: &Node) -> bool {
    node.is_one_of(&["arm,psci-0.2", "arm,psci-1.0"])
}

/// Whether firmware takes PSCI calls by the instruction `method`. `None` if it takes none.
pub fn psci_method_is(tree: &Tree, method: &str) -> Option<bool> {
    tree.root().search(&mut |node| {
        if is_psci(node) { Some(node.string("method") == Some(method)) } else { None }
    })
}
