//! The requesters of a PCI host bridge, and the streams that its `iommu-map` gives them.

use core::ops::Range;

use xomvisor_memory::Region;

use crate::tree::{Node, records};

/// The last of PCI's buses, and the requester IDs on each.
const LAST_BUS: u64 = 255;
const PER_BUS: u64 = 256;
/// The configuration space of one bus, with ECAM.
const ECAM_PER_BUS: u64 = 1 << 20;
/// The most entries of a map that are read.
const MAX_ENTRIES: usize = 1024;

/// Whether it has a `bus-range` that the guest can be kept to. With any other kind of bridge, the guest holds
/// the registers that choose a bus.
fn has_fixed_buses(node: &Node) -> bool {
    node.has("bus-range") && node.is_compatible("pci-host-ecam-generic")
}

/// The buses that it can have.
fn buses(node: &Node) -> Range<u64> {
    match records(node.bytes("bus-range").unwrap_or_default(), [1, 1]).next() {
        Some([first, last]) if has_fixed_buses(node) && first <= last && last <= LAST_BUS => {
            first..last + 1
        }
        _ => 0..LAST_BUS + 1,
    }
}

/// The part of an entry of a node's `reg` that the guest may get. A device on a bus beyond `bus-range` could
/// have a requester ID that the map leaves out, so the guest must not be able to set one up.
pub(super) fn usable_part(node: &Node, region: Region) -> Region {
    if !has_fixed_buses(node) {
        return region;
    }
    let buses = buses(node);
    region.below(region.start().saturating_add((buses.end - buses.start) * ECAM_PER_BUS))
}

/// Whether `map` has a stream for each of the node's requesters, and `serves` holds for all of those. It gets
/// the phandle of an IOMMU, and the highest stream ID in a run.
pub(super) fn are_all_served(
    node: &Node,
    map: &[u8],
    mut serves: impl FnMut(u64, u64) -> bool,
) -> bool {
    let mask = node.number("iommu-map-mask").unwrap_or(u64::MAX) & 0xffff;
    // IDs that differ only in the bits below the mask's lowest run of ones have the same stream. Those that
    // differ only in that run have streams in the same order.
    let alike = 1 << mask.trailing_zeros().min(16);
    let ordered = 1 << (mask | (alike - 1)).trailing_ones();

    let buses = buses(node);
    let end = buses.end * PER_BUS;
    let mut requester = buses.start * PER_BUS / alike * alike;
    while requester < end {
        let id = requester & mask;
        let mut run_end = (requester + 1).next_multiple_of(ordered).min(end);
        let mut found = None;
        for [first, iommu, stream, count] in records(map, [1; 4]).take(MAX_ENTRIES) {
            // The first entry that has an ID decides, so an earlier one ends the run where it starts.
            if first > id {
                run_end = run_end.min(requester + (first - id));
            } else if id < first + count {
                run_end = run_end.min(requester + (first + count - id));
                found = Some((iommu, stream + (id - first)));
                break;
            }
        }
        // Linux takes a requester that the map leaves out to bypass the IOMMU.
        let Some((iommu, stream)) = found else { return false };
        let next = run_end.next_multiple_of(alike);
        if !serves(iommu, stream + (next - alike - requester)) {
            return false;
        }
        requester = next;
    }
    true
}
