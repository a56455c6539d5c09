//! The tables that an ITS reads and writes. They hold addresses, and its accesses pass no SMMU, so they are
//! all in the hypervisor's memory. No address from the guest ever reaches it.

use alloc::boxed::Box;
use core::sync::atomic::{AtomicU64, Ordering};

use xomvisor_abi::PAGE_SIZE;
use xomvisor_policy::its_command::{Command, Need};
use xomvisor_policy::its_registers::VALID;

use crate::itts::Itts;
use crate::table_format::Table;
use crate::tables::blank;
use crate::{Error, MsiBudget};

/// What an ITS says of its tables.
#[derive(Clone, Copy, Debug)]
pub struct ItsShape {
    /// The bytes in an entry of the device table.
    pub device_entry: u64,
    /// The bytes in an entry of an ITT.
    pub event_entry: u64,
}

/// The tables of one ITS that its commands add to.
pub struct ItsTables {
    devices_per_page: u64,
    first_level: &'static [AtomicU64],
    itts: Itts,
}

impl ItsTables {
    /// `first_level` is the blank table that the ITS has been given for its devices.
    pub fn new(shape: ItsShape, first_level: &'static [AtomicU64]) -> Self {
        let devices_per_page = PAGE_SIZE / shape.device_entry;
        Self { devices_per_page, first_level, itts: Itts::new(shape.event_entry) }
    }

    /// The words to give the ITS for a command that has passed its check. The ITS must have finished the
    /// one before.
    pub fn prepare(&mut self, command: Command, budget: &mut MsiBudget) -> Result<[u64; 4], Error> {
        let mut table = None;
        match command.need() {
            Need::NewTable { device, bits } => {
                self.make_entry(device, budget)?;
                table = Some(self.itts.map(device, bits, budget)?);
            }
            Need::NoTable { device } => {
                self.require(device, 0)?;
                self.itts.unmap(device);
            }
            Need::Entry { device, event } => self.require(device, event)?,
            Need::Nothing => {}
        }
        Ok(command.encode(table))
    }

    fn require(&self, device: u32, event: u32) -> Result<(), Error> {
        if !self.itts.has(device, event) {
            return Err(Error::NoEvent(device));
        }
        Ok(())
    }

    /// Gives the device table the second-level page for a device. A page cannot be taken from an ITS that is on.
    fn make_entry(&mut self, device: u32, budget: &mut MsiBudget) -> Result<(), Error> {
        let index = u64::from(device) / self.devices_per_page;
        let slot = self.first_level.get(index as usize).ok_or(Error::NoEvent(device))?;
        if slot.load(Ordering::Relaxed) == 0 {
            let page = Box::leak(budget.pay(PAGE_SIZE, blank::<Table>)?);
            slot.store(page.0.as_ptr().addr() as u64 | VALID, Ordering::Release);
        }
        Ok(())
    }
}
