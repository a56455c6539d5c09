//! The guest's IORT. It has no SMMU, so each device's IDs lead straight to the ITS that they would reach through one.

use alloc::vec::Vec;

use super::Error;
use super::guest_tables::Guest;
use super::iort::*;
use super::table_set::HEADER_SIZE;
use super::view::View;
use crate::block::Block;

/// Where the first node is.
const FIRST_NODE: usize = 48;

impl Guest<'_> {
    /// Writes what follows the header.
    pub(super) fn write_iort(&self, table: View, out: &mut Block) -> Result<(), Error> {
        // The guest has the SMMUs themselves.
        if self.devices.trusted && self.devices.smmus.is_empty() {
            out.push(&table.bytes[HEADER_SIZE..]);
            return Ok(());
        }
        let start = out.push(&[0; FIRST_NODE - HEADER_SIZE]) - HEADER_SIZE as u64;
        let nodes = &self.acpi.iort.0;
        // The old offset and the new one of each group.
        let mut groups = Vec::new();
        for group in nodes.iter().filter(|node| node.kind == ITS_GROUP) {
            if group.itses()?.all(|id| self.gets_its(id)) {
                groups.push((group.handle(), out.address() - start));
                write_node(group, &[], out)?;
            }
        }
        let mut count = groups.len() as u32;
        let segments: Vec<_> = self.bridges().map(|(_, bridge, _)| bridge.segment).collect();
        for node in nodes {
            let has_bridge = node.segment().is_some_and(|segment| segments.contains(&segment));
            if has_bridge || self.gets_component(node) {
                write_node(node, &self.straight_mappings(node, &groups)?, out)?;
                count += 1;
            }
        }
        out.put(start, NODE_COUNT, &count.to_le_bytes());
        out.put(start, NODE_OFFSET, &(FIRST_NODE as u32).to_le_bytes());
        Ok(())
    }

    fn gets_component(&self, node: &Node) -> bool {
        let Some(id) = node.path().and_then(|path| self.acpi.namespace.find(path)) else {
            return false;
        };
        let device = self.machine.devices.iter().find(|device| device.origin == Some(id));
        device.is_some_and(|device| self.gets(device))
    }

    fn straight_mappings(&self, node: &Node, groups: &[(u64, u64)]) -> Result<Vec<Mapping>, Error> {
        let mut straight = Vec::new();
        let mut add = |mapping: Mapping| {
            if let Some((_, target)) = groups.iter().find(|(old, _)| *old == mapping.target) {
                straight.push(Mapping { target: *target, ..mapping });
            }
            if straight.len() > MAX_MAPPINGS {
                return Err(Error::TooMany(node.view.table, "mappings"));
            }
            Ok(())
        };
        for first in &node.mappings {
            let Some(smmu) = self.acpi.iort.target(first).filter(|target| target.is_smmu()) else {
                add(first.clone())?;
                continue;
            };
            let streams = first.outputs_of(&first.inputs);
            // An SMMU's single mapping is for its own interrupts.
            for second in smmu.mappings.iter().filter(|second| !second.is_single) {
                let Some(both) = common(&streams, &second.inputs) else { continue };
                let input = |stream: u64| first.inputs.start + (stream - streams.start);
                add(Mapping {
                    inputs: input(both.start)..input(both.end),
                    first_output: second.outputs_of(&both).start,
                    target: second.target,
                    is_single: first.is_single,
                })?;
            }
        }
        Ok(straight)
    }
}

fn write_node(node: &Node, mappings: &[Mapping], out: &mut Block) -> Result<(), Error> {
    let view = node.view;
    let fixed =
        if node.mappings.is_empty() { view.bytes.len() } else { view.count(MAPPING_OFFSET, 4)? };
    let size = u16::try_from(fixed + mappings.len() * MAPPING_SIZE);
    let size = size.map_err(|_| Error::TooMany(view.table, "mappings"))?;
    let start = out.push(view.part(0, fixed)?.bytes);
    for mapping in mappings {
        out.push(mapping.encode().as_flattened());
    }
    let offset = if mappings.is_empty() { 0 } else { fixed as u32 };
    out.put(start, NODE_SIZE, &size.to_le_bytes());
    out.put(start, MAPPING_COUNT, &(mappings.len() as u32).to_le_bytes());
    out.put(start, MAPPING_OFFSET, &offset.to_le_bytes());
    Ok(())
}
