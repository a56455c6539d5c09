//! The machine, as its device tree describes it.

use alloc::vec::Vec;

pub use xomvisor_abi::MAX_CPUS;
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
    #[error("the device tree has more than {MAX_CPUS} CPUs: remove some (QEMU: -smp {MAX_CPUS})")]
    TooManyCpus,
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
        let root = tree.root();
        if psci_method_is(tree, "smc") != Some(true) {
            return Err(Error::NoPsci);
        }
        let list = root.child("reserved-memory");
        let carve_outs = || list.iter().flat_map(Node::children).filter(Node::is_enabled);
        let reserved =
            at_most(tree.reservations().chain(carve_outs().flat_map(|node| node.reg())))?;
        let no_map = carve_outs().filter(is_no_map).flat_map(|node| node.reg()).collect();
        Ok(Self { ram: ram(&root)?, reserved, no_map, cpus: cpus(&root, boot_cpu)? })
    }

    /// RAM, less the pages that `holes` touch.
    pub fn ram_without(&self, holes: &[Region]) -> Vec<Region> {
        let mut parts = self.ram.clone();
        for hole in holes.iter().filter(|hole| hole.size() != 0) {
            let pieces = parts.iter().flat_map(|part| part.without(hole.round_out()));
            parts = pieces.filter(|piece| piece.size() != 0).collect();
        }
        parts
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

/// Whether a reserved region must not be mapped, even for speculation, by any but its own driver.
pub(crate) fn is_no_map(node: &Node) -> bool {
    node.bytes("no-map").is_some()
}

fn at_most(regions: impl Iterator<Item = Region>) -> Result<Vec<Region>, Error> {
    let regions: Vec<_> = regions.take(MAX_REGIONS + 1).collect();
    if regions.len() > MAX_REGIONS { Err(Error::TooManyRegions) } else { Ok(regions) }
}

fn has_type(node: &Node, device_type: &str) -> bool {
    node.string("device_type") == Some(device_type)
}

fn ram(root: &Node) -> Result<Vec<Region>, Error> {
    let nodes = root.children().filter(|node| has_type(node, "memory") && node.is_enabled());
    let mut banks = at_most(nodes.flat_map(|node| node.reg()))?;
    banks.sort_unstable_by_key(|bank| bank.start());
    banks.dedup_by(|next, bank| {
        let joined = Region::new(bank.start(), next.end().max(bank.end()) - bank.start());
        joined.filter(|_| next.start() <= bank.end()).map(|joined| *bank = joined).is_some()
    });
    banks.retain_mut(|bank| {
        *bank = bank.round_in();
        bank.size() != 0
    });
    if banks.is_empty() { Err(Error::NoRam) } else { Ok(banks) }
}

fn cpus(root: &Node, boot_cpu: u64) -> Result<Vec<u64>, Error> {
    let mut cpus = Vec::new();
    for cpu in
        root.child("cpus").iter().flat_map(Node::children).filter(|node| has_type(node, "cpu"))
    {
        if cpu.string("enable-method").is_some_and(|method| method != "psci") {
            return Err(Error::EnableMethod);
        }
        cpus.extend(cpu.number("reg").filter(|affinity| !cpus.contains(affinity)));
        if cpus.len() > MAX_CPUS {
            return Err(Error::TooManyCpus);
        }
    }
    let boot = cpus.iter().position(|cpu| *cpu == boot_cpu).ok_or(Error::NoBootCpu(boot_cpu))?;
    cpus[..=boot].rotate_right(1);
    Ok(cpus)
}

/// Whether a node describes PSCI with the standard function numbers.
pub(crate) fn is_psci(node: &Node) -> bool {
    node.is_one_of(&["arm,psci-0.2", "arm,psci-1.0"])
}

/// Whether firmware takes PSCI calls by the instruction `method`. `None` if it takes none.
pub fn psci_method_is(tree: &Tree, method: &str) -> Option<bool> {
    tree.root().search(&mut |node| is_psci(node).then(|| node.string("method") == Some(method)))
}

/// The registers of the PL011 that `stdout-path` names, or else of the first one.
pub fn console(tree: &Tree) -> Option<Region> {
    let root = tree.root();
    let mut pl011 = |node: &Node| {
        let usable = node.is_one_of(&["arm,pl011", "arm,sbsa-uart"]) && node.is_enabled();
        usable.then(|| node.registers().next()).flatten()
    };
    let mut named = || {
        let name = root.child("chosen")?.string("stdout-path")?.split(':').next()?;
        let path =
            if name.starts_with('/') { name } else { root.child("aliases")?.string(name)? };
        root.at_path(path, &mut pl011)
    };
    named().or_else(|| root.search(&mut pl011))
}
