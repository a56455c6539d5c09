//! What this crate needs of the machine.

use xomvisor_abi::PAGE_SIZE;

use crate::{Frame, Physical, Virtual};

/// The hardware that caches a set of tables.
pub trait Tlb {
    /// Makes earlier table writes visible, then discards every cached translation.
    fn invalidate(&self);

    /// The same, when only the last-level descriptors of `frames` have changed in these tables. The CPUs
    /// must still discard all that they have from the guest's own tables, even if the list is empty.
    fn invalidate_frames(&self, _frames: &[Frame]) {
        self.invalidate();
    }

    /// Only for devices: sends their walks to [`crate::Tables::detour_root`], or back. Then it discards every
    /// cached translation.
    fn set_detour(&self, _is_on: bool) {
        self.invalidate();
    }
}

/// Tables that no hardware is using yet.
impl Tlb for () {
    fn invalidate(&self) {}
}

/// A physical address that has been found to be in the guest's RAM, and outside the setter. Only
/// [`crate::GuestRam`] makes one, so no address from the guest reaches [`Hardware`] unchecked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ram(pub(crate) Physical);

impl Ram {
    /// The address.
    pub fn address(self) -> Physical {
        self.0
    }

    /// The aligned 64-bit word at `index` in the same page.
    pub(crate) fn word(self, index: usize) -> Self {
        Self(self.0.frame().start() + (index as u64 * 8) % PAGE_SIZE)
    }
}

/// The machine.
pub trait Hardware {
    /// The CPUs' cached translations for the guest, of both stages.
    fn cpu_tlb(&self) -> &dyn Tlb;

    /// The SMMU's.
    fn device_tlb(&self) -> &dyn Tlb;

    /// The physical address that the guest's tables give a virtual one at this moment.
    fn translate(&self, address: Virtual) -> Option<Physical>;

    /// Reads the aligned 64-bit word that holds an address, in one access.
    fn read(&self, at: Ram) -> u64;

    /// Writes the aligned 64-bit word that holds an address, in one access, for all to see.
    fn write(&self, at: Ram, value: u64);

    /// Makes the page that holds an address read the same through every kind of mapping.
    fn flush(&self, page: Ram);

    /// Makes every CPU fetch instructions from memory again.
    fn invalidate_instructions(&self);
}
