//! The SMMUs in a tree, and whose DMA they confine.

use alloc::string::String;
use alloc::vec::Vec;
use core::ops::Range;

use xomvisor_memory::Region;
use xomvisor_policy::smmu_queues::Master;

use super::requesters;
use crate::tree::{Node, Tree, records};

/// An SMMUv3's `compatible`.
pub const SMMU: &str = "arm,smmu-v3";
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

/// A run of a node's stream IDs.
struct Streams {
    /// The phandle of their IOMMU.
    iommu: u64,
    ids: Range<u64>,
    /// On PCI, the requester ID of the first.
    requester: Option<u64>,
}

impl Smmu {
    fn has(&self, streams: &Streams) -> bool {
        self.phandle == Some(streams.iommu)
    }
}

fn streams_of<'a>(node: &Node<'a>) -> impl Iterator<Item = Streams> + use<'a> {
    let map = records(node.bytes("iommu-map").unwrap_or_default(), [1; 4]);
    // With a mask, one stream can stand for many requesters.
    let is_masked = node.has("iommu-map-mask");
    let mapped = map.map(move |[requester, iommu, first, count]| Streams {
        iommu,
        ids: first..first + count,
        requester: if is_masked { None } else { Some(requester) },
    });
    let list = records(node.bytes("iommus").unwrap_or_default(), [1; 2]);
    let listed = list.map(|[iommu, id]| Streams { iommu, ids: id..id + 1, requester: None });
    mapped.chain(listed)
}

/// Whether a node names one of `smmus` for any of its DMA.
pub fn is_behind(smmus: &[Smmu], node: &Node) -> bool {
    streams_of(node).any(|streams| smmus.iter().any(|smmu| smmu.has(&streams)))
}

/// Whether all of a device's DMA passes through `smmus`, and works there. The one set of tables makes every
/// access a cached one, which only a coherent device may make.
pub fn confine(smmus: &[Smmu], node: &Node) -> bool {
    let serves = |iommu: u64, stream: u64| {
        smmus.iter().any(|smmu| smmu.phandle == Some(iommu) && stream < 1 << smmu.stream_bits)
    };
    let list = node.bytes("iommus").unwrap_or_default();
    let has_streams = match node.bytes("iommu-map") {
        Some(map) => requesters::are_all_served(node, map, serves),
        None => !list.is_empty(),
    };
    has_streams
        && list.len().is_multiple_of(8)
        && records(list, [1; 2]).all(|[iommu, stream]| serves(iommu, stream))
        && node.is_dma_coherent()
}

/// Fills in their masters, and says whether they confine every one.
pub(super) fn find_masters(smmus: &mut [Smmu], tree: &Tree) -> bool {
    let mut confine_all = true;
    let mut room = MAX_MASTERS;
    tree.root().walk(&mut |node| {
        if !is_behind(smmus, node) || !node.is_enabled() {
            return;
        }
        confine_all &= confine(smmus, node);
        for streams in streams_of(node).take(room) {
            room -= 1;
            if let Some(smmu) = smmus.iter_mut().find(|smmu| smmu.has(&streams)) {
                let name = String::from(node.name()).leak();
                smmu.masters.push(Master {
                    name,
                    streams: streams.ids,
                    requester: streams.requester,
                });
            }
        }
    });
    confine_all
}
