//! Which devices the guest gets.
//!
//! DMA does not pass through stage 2. So unless `dma = "trust"`, the guest gets only devices that
//! are known not to reach memory by themselves, and those that sit behind the hypervisor's SMMU.

use xomvisor_memory::Region;
use xomvisor_policy::smmu::MAX_STREAM_BITS;

use crate::tree::{Node, Tree, records};

/// Devices that cannot reach memory by themselves.
const PASSIVE: &[&str] = &[
    "arm,pl011",
    "arm,sbsa-uart",
    "arm,pl031",
    "arm,pl061",
    "arm,sp804",
    "arm,sp805",
    FLASH,
    "ns16550a",
];
/// Of a GICv2's registers the guest gets the first two: the distributor and the CPU interface.
const GICS: &[&str] = &["arm,cortex-a15-gic", "arm,gic-400", GIC_V3];
const GIC_V3: &str = "arm,gic-v3";
const FLASH: &str = "cfi-flash";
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
    /// Whether the tree says that it sees the CPUs' caches. That overrides its own ID registers.
    pub is_coherent: bool,
    /// The size of the stream IDs that it can serve.
    pub stream_bits: u32,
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
        let (is_coherent, phandle) = (node.is_dma_coherent(), node.number("phandle"));
        Some(Self { registers, is_coherent, stream_bits: MAX_STREAM_BITS, phandle })
    }

    /// Whether all of a device's DMA passes through it, and works there. The one set of tables makes every
    /// access a cached one, which only a coherent device may make.
    fn confines(&self, node: &Node) -> bool {
        let serves = |phandle, first_stream: u64, count| {
            Some(phandle) == self.phandle && first_stream + count <= 1 << self.stream_bits
        };
        let covered = if let Some(map) = node.bytes("iommu-map") {
            // Requesters that the map leaves out bypass it.
            let extend = |covered, [first, phandle, stream, count]: [u64; 4]| {
                (first <= covered && serves(phandle, stream, count))
                    .then(|| covered.max(first + count))
            };
            records(map, [1; 4]).try_fold(0, extend).is_some_and(|covered| covered >= REQUESTERS)
        } else {
            let list = node.bytes("iommus").unwrap_or_default();
            let is_whole = !list.is_empty() && list.len().is_multiple_of(8);
            is_whole && records(list, [1; 2]).all(|[phandle, stream]| serves(phandle, stream, 1))
        };
        covered && node.is_dma_coherent()
    }

    /// Whether it confines every device that names it.
    pub fn serves_all(&self, tree: &Tree) -> bool {
        let names_it = |node: &Node| {
            let [map, list] =
                ["iommu-map", "iommus"].map(|name| node.bytes(name).unwrap_or_default());
            let mapped = records(map, [1; 4]).map(|[_, phandle, ..]| phandle);
            let mut named = mapped.chain(records(list, [1; 2]).map(|[phandle, _]| phandle));
            named.any(|phandle| Some(phandle) == self.phandle)
        };
        let is_stranded = |node: &Node| node.is_enabled() && names_it(node) && !self.confines(node);
        tree.root().search(&mut |node| is_stranded(node).then_some(())).is_none()
    }
}

/// What a range of addresses is to the guest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Grant {
    /// The guest's.
    Registers,
    /// GICv3 redistributors, with their stride if the tree gives one.
    Redistributors(Option<u64>),
    /// A prefetchable PCI window.
    Memory,
    /// Flash that the guest may only read.
    Flash,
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
    /// Whether the guest may write flash, and so replace any firmware in it.
    pub writable_flash: bool,
}

impl Devices {
    /// Whether a node is the SMMU that the hypervisor has taken.
    pub fn is_taken(&self, node: &Node) -> bool {
        self.smmu.is_some_and(|ours| {
            Smmu::from_node(node).is_some_and(|it| it.registers == ours.registers)
        })
    }

    /// Whether a node, and all below it, is left out of the guest's tree. A driver cannot even identify
    /// flash without writing to it.
    pub fn hides(&self, node: &Node) -> bool {
        node.is_enabled() && (self.bars(node) || self.protects_flash(node))
    }

    /// Whether the guest must not reach a node's registers. To be disabled stops only a driver.
    fn bars(&self, node: &Node) -> bool {
        let is_safe = || {
            node.is_one_of(PASSIVE)
                || node.is_one_of(GICS)
                || self.smmu.is_some_and(|smmu| smmu.confines(node))
        };
        self.is_taken(node) || !self.trusted && is_device(node) && !is_safe()
    }

    fn protects_flash(&self, node: &Node) -> bool {
        !self.writable_flash && node.is_compatible(FLASH)
    }

    /// Whether a property refers to something that is hidden.
    pub(crate) fn drops(&self, node: &Node, property: &str) -> bool {
        match property {
            "iommus" | "iommu-map" | "iommu-map-mask" | "ats-supported" => {
                self.smmu.is_some_and(|smmu| smmu.confines(node))
            }
            "msi-map" | "msi-map-mask" | "msi-parent" => !self.trusted,
            _ => false,
        }
    }

    /// Calls `visit` on each range of addresses of each device at or below `node`, until it fails.
    pub fn grants<E>(&self, node: &Node, visit: &mut Visit<E>) -> Result<(), E> {
        if self.bars(node) {
            node.registers().try_for_each(|region| visit(node, region, Grant::Hidden))?;
            return node.children().try_for_each(|child| self.barred(&child, visit));
        }
        if node.is_enabled() && is_device(node) {
            for (index, region) in node.registers().enumerate() {
                self.grant(node, index).map_or(Ok(()), |grant| visit(node, region, grant))?;
            }
            if node.string("device_type") == Some("pci") {
                return node.windows().try_for_each(|(window, prefetchable)| {
                    visit(node, window, if prefetchable { Grant::Memory } else { Grant::Registers })
                });
            }
        }
        node.children().try_for_each(|child| self.grants(&child, visit))
    }

    /// The same below a device that is hidden, where nothing is granted.
    fn barred<E>(&self, node: &Node, visit: &mut Visit<E>) -> Result<(), E> {
        if self.bars(node) {
            node.registers().try_for_each(|region| visit(node, region, Grant::Hidden))?;
        }
        node.children().try_for_each(|child| self.barred(&child, visit))
    }

    /// What one entry in the `reg` of a device that is safe becomes.
    fn grant(&self, node: &Node, index: usize) -> Option<Grant> {
        let redistributors = 1..=node.number("#redistributor-regions").unwrap_or(1) as usize;
        match index {
            _ if node.is_compatible(GIC_V3) && redistributors.contains(&index) => {
                Some(Grant::Redistributors(node.number("redistributor-stride")))
            }
            2.. if node.is_one_of(GICS) => None,
            _ if self.protects_flash(node) => Some(Grant::Flash),
            _ => Some(Grant::Registers),
        }
    }
}

/// What [`Devices::grants`] calls.
pub type Visit<'a, E> = dyn FnMut(&Node, Region, Grant) -> Result<(), E> + 'a;

/// Whether a device has lost a page that it shares with a hidden one, so that its driver would fault.
pub(crate) fn is_cut_off(node: &Node, is_hidden: &dyn Fn(u64) -> bool) -> bool {
    let mut ranges = node.registers().filter(|region| region.size() != 0);
    // A GIC never gets all of its ranges.
    let can_be = || node.is_enabled() && is_device(node) && !node.is_one_of(GICS);
    ranges.any(|region| is_hidden(region.start()) || is_hidden(region.end() - 1)) && can_be()
}

/// Whether a node has registers.
fn is_device(node: &Node) -> bool {
    let is_memory = node.string("device_type") == Some("memory")
        || node.parent().is_some_and(|parent| parent.is_top("reserved-memory"));
    // What is below a PCI host bridge is confined with it or hidden with it.
    let on_pci = node.parent().is_some_and(|parent| parent.string("device_type") == Some("pci"));
    !is_memory && !on_pci && node.registers().next().is_some()
}
