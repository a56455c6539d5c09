//! The power states in which the guest may suspend a CPU.
//!
//! Firmware knows deeper ones, in which an SMMU or the hypervisor's memory can lose its contents.

use alloc::vec::Vec;

use crate::tree::Tree;

/// The most that are read.
const MOST: usize = 64;
/// Standby of one core, in either format of a `power_state`.
const STANDBY: u32 = 0;

/// That, and each idle state of a CPU that the tree lists. Linux asks for those of a whole domain only in
/// PSCI's OS-initiated mode, which the guest does not get.
pub fn read(tree: &Tree) -> Vec<u32> {
    let mut states = alloc::vec![STANDBY];
    tree.root().walk(&mut |node| {
        if let Some(Ok(cell)) = node.bytes("arm,psci-suspend-param").map(<[u8; 4]>::try_from)
            && node.is_compatible("arm,idle-state")
            && node.is_enabled()
            && !states.contains(&u32::from_be_bytes(cell))
            && states.len() < MOST
        {
            states.push(u32::from_be_bytes(cell));
        }
    });
    states
}
