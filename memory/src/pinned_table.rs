//! One of the guest's page tables, some of whose entries are pinned.
//!
//! The table is read-only at stage 2, and the hypervisor makes the guest's writes to its other entries.
//! Those it *confines*: nothing that they map can execute at EL1. So in the kernel's half of the address
//! space, code runs only at the address where it was sealed.

use crate::table_format::{ENTRIES, VALID, is_table, span};
use crate::{Error, Frame, Hardware, Ram, Virtual};

/// A hint that a group of entries map adjacent memory alike.
pub(crate) const CONTIGUOUS: u64 = 1 << 52;
/// Privileged execute-never, in a page or a block.
const PXN: u64 = 1 << 53;
/// The same in a table descriptor, for all that lies below it.
const PXN_TABLE: u64 = 1 << 59;
/// How many entries a TLB may take as one if any of them is marked [`CONTIGUOUS`].
const GROUP: usize = 16;

pub(crate) struct PinnedTable {
    page: Ram,
    level: u8,
    /// A bit for each entry, and a word for each group.
    pinned: [u16; ENTRIES / GROUP],
    /// Whether its other entries have been confined since a pin last changed.
    is_confined: bool,
}

impl PinnedTable {
    /// A table with no pins yet. Its page must be write-protected.
    pub fn new(page: Ram, level: u8) -> Self {
        Self { page, level, pinned: [0; _], is_confined: false }
    }

    pub fn frame(&self) -> Frame {
        self.page.address().frame()
    }

    /// The index of the entry that translates `address`.
    pub fn index(&self, address: Virtual) -> usize {
        (address.0 / span(self.level)) as usize % ENTRIES
    }

    pub fn read(&self, hardware: &impl Hardware, index: usize) -> u64 {
        hardware.read(self.page.word(index))
    }

    pub fn has_pins(&self) -> bool {
        self.pinned != [0; _]
    }

    pub fn is_pinned(&self, index: usize) -> bool {
        self.pinned[index / GROUP] & 1 << (index % GROUP) != 0
    }

    /// Pins the entry that translates `address`.
    pub fn pin(&mut self, address: Virtual) {
        let index = self.index(address);
        self.pinned[index / GROUP] |= 1 << (index % GROUP);
        self.is_confined = false;
    }

    /// Unpins the entry that translates `address`.
    pub fn unpin(&mut self, address: Virtual) {
        let index = self.index(address);
        self.pinned[index / GROUP] &= !(1 << (index % GROUP));
        self.is_confined = false;
    }

    /// Confines every entry that is not pinned.
    pub fn confine(&mut self, hardware: &impl Hardware) {
        if self.is_confined {
            return;
        }
        for index in 0..ENTRIES {
            if self.is_pinned(index) {
                continue;
            }
            let descriptor = self.read(hardware, index);
            let confined = self.confined_form(index, descriptor);
            if confined != descriptor {
                hardware.write(self.page.word(index), confined);
            }
        }
        self.is_confined = true;
    }

    /// Lets EL1 execute through the entry that translates `address`.
    pub fn allow_execution(&self, hardware: &impl Hardware, address: Virtual) {
        let index = self.index(address);
        let descriptor = self.read(hardware, index);
        let never = self.execute_never_bit(descriptor);
        if descriptor & never != 0 {
            hardware.write(self.page.word(index), descriptor & !never);
        }
    }

    /// Makes the guest's write to an entry. To a pinned one it may write only what is there.
    pub fn write(&self, hardware: &impl Hardware, index: usize, value: u64) -> Result<(), Error> {
        if !self.is_pinned(index) {
            hardware.write(self.page.word(index), self.confined_form(index, value));
        } else if self.read(hardware, index) != value {
            return Err(Error::Pinned);
        }
        Ok(())
    }

    fn execute_never_bit(&self, descriptor: u64) -> u64 {
        if is_table(descriptor, self.level) { PXN_TABLE } else { PXN }
    }

    /// What an entry that is not pinned may hold in place of `descriptor`.
    fn confined_form(&self, index: usize, descriptor: u64) -> u64 {
        if descriptor & VALID == 0 {
            return descriptor;
        }
        let mut confined = descriptor | self.execute_never_bit(descriptor);
        // A contiguous entry could stand in for a pinned neighbour.
        if self.pinned[index / GROUP] != 0 {
            confined &= !CONTIGUOUS;
        }
        confined
    }
}
