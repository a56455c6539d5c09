//! Which of the regions that firmware has reserved the guest gets.

use alloc::vec::Vec;

use xomvisor_memory::Region;

use crate::devices::Devices;
use crate::machine::{MAX_REGIONS, is_no_map};
use crate::tree::{Node, Tree, records};

/// The properties by which a device names a region.
const REFERENCES: [&str; 2] = ["memory-region", "shmem"];
/// Regions that are devices themselves: Linux has a driver for each.
const OWN_DEVICES: &[&str] = &[
    "google,open-dice",
    "nvmem-rmem",
    "phram",
    "qcom,cmd-db",
    "qcom,rmtfs-mem",
    "qcom,smem",
    "ramoops",
];

/// The regions under `/reserved-memory` that are not plain RAM to the guest.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Reserved {
    /// A device of the guest's uses each of these. They need not lie in RAM.
    pub shared: Vec<Region>,
    /// These are `no-map`, and no device of the guest's uses them. Firmware may live there.
    pub withheld: Vec<Region>,
}

struct CarveOut {
    region: Region,
    phandle: Option<u64>,
    no_map: bool,
    used: bool,
}

impl Reserved {
    /// Sorts the regions of a tree that [`crate::machine::Machine::read`] has accepted.
    pub fn read(tree: &Tree, devices: &Devices) -> Self {
        let root = tree.root();
        let Some(list) = root.child("reserved-memory") else { return Self::default() };
        let describe = |node: Node| -> Vec<CarveOut> {
            let phandle = node.number("phandle");
            let no_map = is_no_map(&node);
            let used = node.is_one_of(OWN_DEVICES);
            node.reg()
                .take(MAX_REGIONS)
                .map(|region| CarveOut { region, phandle, no_map, used })
                .collect()
        };
        let enabled = list.children().filter(Node::is_enabled);
        let mut carve_outs: Vec<_> = enabled.flat_map(describe).take(MAX_REGIONS).collect();
        mark_used(&root, devices, &mut carve_outs);

        let mut reserved = Self::default();
        for carve_out in carve_outs {
            if carve_out.used {
                reserved.shared.push(carve_out.region);
            } else if carve_out.no_map {
                reserved.withheld.push(carve_out.region);
            }
        }
        reserved
    }
}

/// Marks what the guest's devices at or below `node` refer to: by name, or as a frame buffer does, by
/// having their `reg` inside it.
fn mark_used(node: &Node, devices: &Devices, carve_outs: &mut [CarveOut]) {
    if !node.is_enabled() || node.is_top("reserved-memory") || devices.hides(node) {
        return;
    }
    for list in REFERENCES.iter().filter_map(|name| node.bytes(name)) {
        for [phandle] in records(list, [1]) {
            for carve_out in carve_outs.iter_mut() {
                carve_out.used |= carve_out.phandle == Some(phandle);
            }
        }
    }
    if node.string("device_type") != Some("memory") {
        for registers in node.registers().filter(|registers| registers.size() != 0) {
            for carve_out in carve_outs.iter_mut() {
                carve_out.used |= carve_out.region.contains(registers);
            }
        }
    }
    for child in node.children() {
        mark_used(&child, devices, carve_outs);
    }
}
