//! The SMMUs in a tree, and whose DMA they confine.

use alloc::string::String;
use alloc::vec::Vec;

use xomvisor_memory::Region;
use xomvisor_policy::smmu::Master;

use crate::tree::{Node, Tree, records};

/// An SMMUv3's `compatible`.
pub const SMMU: &str = "arm,smmu-v3";
/// The requester IDs of a PCI host bridge.
const REQUESTERS: u64 = 1 << 16;
/// How many masters the log can name. It gives the stream of any other.
const MAX_MASTERS: usize = 256;

/// One that the hypervisor has taken.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Smmu {
    /// Its registers.
    pub registers: Region,
    /// The size of the stream IDs that it can serve.
    pub stream_bits: u32,
    /// What other nodes call it.
    pub phandle: Option<u64>,
    /// Those nodes.
    pub masters: Vec<Master>,
}

/// Some streams of a node's: the phandle of their IOMMU, the first, how many, and on PCI the first's requester.
type Streams = (u64, u64, u64, Option<u64>);

fn streams<'a>(node: &Node<'a>) -> impl Iterator<Item = Streams> + use<'a> {
    let [map, list] = ["iommu-map", "iommus"].map(|name| node.bytes(name).unwrap_or_default());
    let mapped =
        records(map, [1; 4]).map(|[id, smmu, first, count]| (smmu, first, count, Some(id)));
    mapped.chain(records(list, [1; 2]).map(|[smmu, stream]| (smmu, stream, 1, None)))
}

/// Whether a node names one of `smmus` for any of its DMA.
pub fn is_behind(smmus: &[Smmu], node: &Node) -> bool {
    streams(node).any(|(phandle, ..)| smmus.iter().any(|smmu| smmu.phandle == Some(phandle)))
}

/// Whether all of a device's DMA passes through `smmus`, and works there. The one set of tables makes every
/// access a cached one, which only a coherent device may make.
pub fn confine(smmus: &[Smmu], node: &Node) -> bool {
    let is_served = |(phandle, first, count, _): Streams| {
        smmus.iter().any(|it| it.phandle == Some(phandle) && first + count <= 1 << it.stream_bits)
    };
    let is_whole = match (node.bytes("iommu-map"), node.bytes("iommus")) {
        // Requesters that the map leaves out bypass it.
        (Some(map), _) => {
            let extend = |covered: u64, [first, _, _, count]: [u64; 4]| {
                (first <= covered).then(|| covered.max(first + count))
            };
            records(map, [1; 4]).try_fold(0, extend).is_some_and(|covered| covered >= REQUESTERS)
        }
        (None, list) => list.is_some_and(|list| !list.is_empty() && list.len().is_multiple_of(8)),
    };
    is_whole && streams(node).all(is_served) && node.is_dma_coherent()
}

/// Fills in their masters, and says whether they confine every one.
pub(super) fn find_masters(smmus: &mut [Smmu], tree: &Tree) -> bool {
    let (mut serve_all, mut room) = (true, 0..MAX_MASTERS);
    tree.root().search(&mut |node| {
        if is_behind(smmus, node) && node.is_enabled() {
            serve_all &= confine(smmus, node);
            for ((phandle, first, count, requester), _) in streams(node).zip(&mut room) {
                let (name, streams) = (String::from(node.name()).leak(), first..first + count);
                if let Some(smmu) = smmus.iter_mut().find(|smmu| smmu.phandle == Some(phandle)) {
                    smmu.masters.push(Master { name, streams, requester });
                }
            }
        }
        None::<()>
    });
    serve_all
}
