//! Writing the nodes that describe RAM, for a tree whose own are not to be believed.

use alloc::format;
use alloc::vec::Vec;

use xomvisor_memory::Region;

use crate::machine::{self, MAX_REGIONS};
use crate::tree::{Cells, Node, Writer};

const NUMA_NODE: &str = "numa-node-id";
/// The size of the pieces in which a bank is listed if a size has one cell.
const SMALL_PIECE: u64 = 2 << 30;
/// One too many banks are refused later, when there is a console to say so.
const MOST: usize = MAX_REGIONS + 1;

/// More than the nodes take.
pub const SIZE_BOUND: usize = 160 * MOST;

/// Whether a child of the root describes RAM.
pub(crate) fn is_ram(node: &Node) -> bool {
    node.has_type("memory")
}

/// Writes a node for each bank of `ram`. Each keeps the NUMA node that it has below `old_root`.
pub(crate) fn write(mut ram: Vec<Region>, old_root: &Node, cells: Cells, out: &mut Writer) {
    machine::join(&mut ram);
    let mut room = MOST;
    let mut write_bank = |bank: Region, numa_node: Option<&[u8]>| {
        for piece in pieces(bank, cells).take(room) {
            room -= 1;
            out.begin(&format!("memory@{:x}", piece.start()));
            out.property("device_type", b"memory\0");
            out.property("reg", &cells.encode(&[piece]));
            if let Some(number) = numa_node {
                out.property(NUMA_NODE, number);
            }
            out.end();
        }
    };
    for (range, numa_node) in numa_ranges(old_root) {
        for bank in &ram {
            write_bank(bank.within(range), Some(&numa_node));
        }
        ram = machine::without(&ram, range);
    }
    for bank in ram {
        write_bank(bank, None);
    }
}

/// Each range of addresses that the tree gives to a NUMA node, with the cell that names the node.
fn numa_ranges(root: &Node) -> Vec<(Region, [u8; 4])> {
    let mut ranges = Vec::new();
    for node in root.children().filter(|node| is_ram(node) && node.is_enabled()) {
        let Some(Ok(number)) = node.bytes(NUMA_NODE).map(<[u8; 4]>::try_from) else { continue };
        let room = MAX_REGIONS - ranges.len();
        ranges.extend(node.reg().take(room).map(|range| (range, number)));
    }
    ranges
}

/// As much of a bank as these cells can describe, in pieces whose sizes fit.
fn pieces(bank: Region, cells: Cells) -> impl Iterator<Item = Region> {
    let bank = match cells.address {
        0 => Region::default(),
        1 => bank.below(1 << 32),
        _ => bank,
    };
    let largest = if cells.size < 2 { SMALL_PIECE } else { u64::MAX };
    let starts = (bank.start()..bank.end()).step_by(largest as usize);
    starts.filter_map(move |start| Region::new(start, largest.min(bank.end() - start)))
}
