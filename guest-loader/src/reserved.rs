//! Which of the regions that firmware has reserved the guest gets.

use alloc::vec::Vec;

use xomvisor_memory::Region;

use crate::devices::Devices;
use crate::machine::Machine;

/// The reserved regions that are not plain RAM to the guest.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Reserved {
    /// A device of the guest's uses each of these. They need not lie in RAM.
    pub shared: Vec<Region>,
    /// These are `no-map`, and no device of the guest's uses them. Firmware may live there.
    pub withheld: Vec<Region>,
}

impl Reserved {
    /// Sorts them.
    pub fn sort(machine: &Machine, devices: &Devices) -> Self {
        let is_guests = |index: &usize| {
            let user = &machine.devices[*index];
            !devices.hides(user) && !machine.ancestors(user).any(|above| devices.hides(above))
        };
        let mut reserved = Self::default();
        for carve_out in &machine.carve_outs {
            if carve_out.is_always_used || carve_out.users.iter().any(is_guests) {
                reserved.shared.push(carve_out.region);
            } else if carve_out.no_map {
                reserved.withheld.push(carve_out.region);
            }
        }
        reserved
    }
}
