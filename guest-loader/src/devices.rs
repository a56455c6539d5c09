//! Which devices the guest gets.
//!
//! DMA does not pass through stage 2. So unless `dma = "trust"`, the guest gets only devices that
//! are known not to reach memory by themselves, and those that sit behind the hypervisor's SMMU.

use xomvisor_memory::Region;

use crate::tree::{Node, Tree, records};

/// Devices that cannot reach memory by themselves.
const PASSIVE: &[&str] = &[
    "arm,pl011",
    "arm,sbsa-uart",
    "arm,pl031",
    "arm,pl061",
    "arm,sp804",
    "arm,sp805",
    "cfi-flash",
    "ns16550a",
];
/// Of a GICv2's registers the guest gets the first two: the distributor and the CPU interface.
const GICS: &[&str] = &["arm,cortex-a15-gic", "arm,gic-400", GIC_V3];
const GIC_V3: &str = "arm,gic-v3";
const SMMU: &str = "arm,smmu-v3";
/// The requester IDs of a PCI host bridge.
const REQUESTERS: u64 = 1 << 16;

/// Why the devices cannot be made safe.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs, reason = "the messages say it")]
pub enum Error {
    #[error(
        "firmware has left LPIs on in the GIC redistributor at {0:#x}, so it can write memory: have firmware leave them off, or set dma = \"trust\""
    )]
    LpisEnabled(u64),
    #[error("the SMMU at {0:#x} does not respond: correct the device tree, or remove its node")]
    SmmuStuck(u64),
}

/// An SMMUv3 in the tree.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Smmu {
    /// Its registers.
    pub registers: Region,
    phandle: Option<u64>,
}

impl Smmu {
    /// The first one.
    pub fn find(tree: &Tree) -> Option<Self> {
        tree.root().search(&mut Self::from_node)
    }

    fn from_node(node: &Node) -> Option<Self> {
        let usable = node.is_compatible(SMMU) && node.is_enabled();
        let registers = usable.then(|| node.registers().next())??;
        Some(Self { registers, phandle: node.number("phandle") })
    }

    /// Whether all of a device's DMA passes through it.
    fn confines(&self, node: &Node) -> bool {
        let is_ours = |phandle| Some(phandle) == self.phandle;
        if let Some(map) = node.bytes("iommu-map") {
            // Requesters that the map leaves out bypass it.
            let extend = |covered, [first, phandle, _, count]: [u64; 4]| {
                (first <= covered && is_ours(phandle)).then(|| covered.max(first + count))
            };
            return records(map, [1; 4])
                .try_fold(0, extend)
                .is_some_and(|covered| covered >= REQUESTERS);
        }
        node.bytes("iommus").is_some_and(|list| {
            list.len() >= 8
                && list.len() % 8 == 0
                && records(list, [1; 2]).all(|[phandle, _]| is_ours(phandle))
        })
    }
}

/// What a range of addresses is to the guest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Grant {
    /// The guest's.
    Registers,
    /// GICv3 redistributors, with their stride if the tree gives one.
    Redistributors(Option<u64>),
    /// Not the guest's.
    Hidden,
}

/// The rule for devices on this boot.
#[derive(Clone, Copy, Debug)]
pub struct Devices {
    /// The SMMU that the hypervisor has taken.
    pub smmu: Option<Smmu>,
    /// `dma = "trust"`.
    pub trusted: bool,
}

impl Devices {
    /// Whether a node is the SMMU that the hypervisor has taken.
    pub fn is_taken(&self, node: &Node) -> bool {
        self.smmu.is_some() && Smmu::from_node(node) == self.smmu
    }

    /// Whether a node, and all below it, is kept from the guest.
    pub fn hides(&self, node: &Node) -> bool {
        let is_safe = || {
            node.is_one_of(PASSIVE)
                || node.is_one_of(GICS)
                || self.smmu.is_some_and(|smmu| smmu.confines(node))
        };
        self.is_taken(node) || !self.trusted && is_device(node) && !is_safe()
    }

    /// Whether a property refers to something that is hidden.
    pub(crate) fn drops(&self, node: &Node, property: &str) -> bool {
        match property {
            "iommus" | "iommu-map" | "iommu-map-mask" => {
                self.smmu.is_some_and(|smmu| smmu.confines(node))
            }
            "msi-map" | "msi-map-mask" | "msi-parent" => !self.trusted,
            _ => false,
        }
    }

    /// Calls `visit` on each range of addresses of each device at or below `node`, until it fails.
    pub fn grants<E>(
        &self,
        node: &Node,
        visit: &mut dyn FnMut(&Node, Region, Grant) -> Result<(), E>,
    ) -> Result<(), E> {
        if self.hides(node) {
            return node.registers().try_for_each(|region| visit(node, region, Grant::Hidden));
        }
        if is_device(node) {
            let redistributors = 1..=node.number("#redistributor-regions").unwrap_or(1) as usize;
            for (index, region) in node.registers().enumerate() {
                match index {
                    _ if node.is_compatible(GIC_V3) && redistributors.contains(&index) => visit(
                        node,
                        region,
                        Grant::Redistributors(node.number("redistributor-stride")),
                    )?,
                    2.. if node.is_one_of(GICS) => {}
                    _ => visit(node, region, Grant::Registers)?,
                }
            }
            if node.string("device_type") == Some("pci") {
                return node.windows().try_for_each(|window| visit(node, window, Grant::Registers));
            }
        }
        node.children().try_for_each(|child| self.grants(&child, visit))
    }
}

/// Whether a node has registers that the guest would use.
fn is_device(node: &Node) -> bool {
    let is_memory = node.string("device_type") == Some("memory")
        || node.parent().is_some_and(|parent| parent.is_top("reserved-memory"));
    // What is below a PCI host bridge is confined with it or hidden with it.
    let on_pci = node.parent().is_some_and(|parent| parent.string("device_type") == Some("pci"));
    node.is_enabled() && !is_memory && !on_pci && node.registers().next().is_some()
}
