//! The regions under `/reserved-memory`, and the nodes that use each.

use alloc::vec::Vec;

use super::device_nodes::index_of;
use crate::machine::{CarveOut, Error, MAX_REGIONS, Machine};
use crate::tree::{Node, records};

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

/// The machine must have its devices already.
pub(super) fn add_all(machine: &mut Machine, root: &Node) -> Result<(), Error> {
    let Some(list) = root.child("reserved-memory") else { return Ok(()) };
    let mut phandles = Vec::new();
    for node in list.children().filter(Node::is_enabled) {
        let (no_map, is_always_used) = (node.has("no-map"), node.is_one_of(OWN_DEVICES));
        for region in node.reg().take(MAX_REGIONS - phandles.len()) {
            phandles.push(node.number("phandle"));
            machine.carve_outs.push(CarveOut { region, no_map, is_always_used, users: Vec::new() });
        }
    }
    add_users(machine, &phandles, root, None)
}

/// Notes what the nodes from `node` down use. Such a node is, or is below, the device `owner`.
fn add_users(
    machine: &mut Machine,
    phandles: &[Option<u64>],
    node: &Node,
    owner: Option<usize>,
) -> Result<(), Error> {
    if !node.is_enabled() || node.is_top("reserved-memory") {
        return Ok(());
    }
    let owner = index_of(machine, node).or(owner);
    for list in REFERENCES.iter().filter_map(|name| node.bytes(name)) {
        for [phandle] in records(list, [1]) {
            for index in (0..phandles.len()).filter(|index| phandles[*index] == Some(phandle)) {
                add_user(machine, index, owner)?;
            }
        }
    }
    // A frame buffer has its `reg` inside the region.
    if !node.has_type("memory") {
        for registers in node.registers().filter(|registers| registers.size() != 0) {
            for index in 0..phandles.len() {
                if machine.carve_outs[index].region.contains(registers) {
                    add_user(machine, index, owner)?;
                }
            }
        }
    }
    for child in node.children() {
        add_users(machine, phandles, &child, owner)?;
    }
    Ok(())
}

fn add_user(machine: &mut Machine, index: usize, user: Option<usize>) -> Result<(), Error> {
    match user {
        None => machine.carve_outs[index].is_always_used = true,
        Some(user) if machine.carve_outs[index].users.last() == Some(&user) => {}
        Some(user) => {
            // A list starts with room for four.
            machine.charge(4 * size_of::<usize>())?;
            machine.carve_outs[index].users.push(user);
        }
    }
    Ok(())
}
