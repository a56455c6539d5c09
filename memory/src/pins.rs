//! Pinning entries of the kernel's page tables.
//!
//! A table with a pinned entry is read-only at stage 2, and the hypervisor makes the guest's writes
//! to its other entries. Those it *confines*: nothing that they map can execute at EL1. So in the
//! kernel's half of the address space, code runs only at the address where it was sealed.

use alloc::vec::Vec;

use xomvisor_abi::PAGE_SIZE;
use xomvisor_policy::fields::TCR;
use xomvisor_policy::lock::Mmu;

use crate::tables::{ADDRESS, ENTRIES, LAST_LEVEL, TABLE_OR_PAGE, VALID, is_table, span};
use crate::{Error, Hardware, Map, Page, Ram, lists};

/// A hint that a group of entries map adjacent memory alike.
const CONTIGUOUS: u64 = 1 << 52;
/// Privileged execute-never: in a page or block, and in a table for all that lies below it.
const PXN: u64 = 1 << 53;
const PXN_TABLE: u64 = 1 << 59;
/// The bit of a pointer that says which half it is in.
const UPPER_HALF: u64 = 1 << 55;
/// How many entries a TLB may take as one if any of them is marked [`CONTIGUOUS`].
const GROUP: usize = 16;

/// A table with at least one pinned entry.
struct Table {
    page: Ram,
    level: u8,
    /// The first virtual address that it covers.
    base: u64,
    /// A bit for each entry, a word for each group.
    pinned: [u16; ENTRIES / GROUP],
    /// Whether its other entries have been confined since the last was pinned.
    confined: bool,
}

impl Table {
    fn index(&self, address: u64) -> usize {
        (address / span(self.level)) as usize % ENTRIES
    }

    fn is_pinned(&self, index: usize) -> bool {
        self.pinned[index / GROUP] & 1 << (index % GROUP) != 0
    }

    fn set_pinned(&mut self, index: usize, pinned: bool) {
        let bit = 1 << (index % GROUP);
        self.pinned[index / GROUP] =
            self.pinned[index / GROUP] & !bit | if pinned { bit } else { 0 };
        self.confined = false;
    }

    /// The bit that keeps EL1 from executing what a descriptor maps.
    fn no_execute(&self, descriptor: u64) -> u64 {
        if is_table(descriptor, self.level) { PXN_TABLE } else { PXN }
    }

    /// What an entry that is not pinned may hold in place of `descriptor`.
    fn confine(&self, index: usize, descriptor: u64) -> u64 {
        // A contiguous entry could stand in for a pinned neighbour.
        let forbidden = if self.pinned[index / GROUP] != 0 { CONTIGUOUS } else { 0 };
        if descriptor & VALID == 0 {
            descriptor
        } else {
            descriptor & !forbidden | self.no_execute(descriptor)
        }
    }
}

/// The pinned entries under one root.
pub(crate) struct Pins {
    root: u64,
    root_level: u8,
    /// The lowest address of the kernel's half.
    floor: u64,
    /// What an unpinned table's page is.
    pub free: Page,
    tables: Vec<Table>,
}

impl Pins {
    /// No pins yet, in the tables that `mmu` gives the kernel's half.
    pub fn new(mmu: Mmu) -> Result<Self, Error> {
        let plain = (TCR::TG1::Size4K + TCR::DS::CLEAR + TCR::HPD1::CLEAR).matches_all(mmu.tcr());
        // T1SZ is the number of address bits that the kernel's half does not use.
        let (root_level, bits) = match 64 - TCR::T1SZ.read(mmu.tcr()) {
            48 => (0, 48),
            39 => (1, 39),
            _ => return Err(Error::Regime),
        };
        if !plain || !mmu.root().is_multiple_of(PAGE_SIZE) {
            return Err(Error::Regime);
        }
        Ok(Self {
            root: mmu.root(),
            root_level,
            floor: u64::MAX << bits,
            free: Page::Open,
            tables: Vec::new(),
        })
    }

    /// Pins every entry that translates the page at `address`, and returns its physical address.
    ///
    /// With `alone`, the last entry must be one that maps just this page and is not pinned yet.
    /// After an error, [`Self::prune`] undoes what was done.
    pub fn pin<H: Hardware>(
        &mut self,
        map: &mut Map<H>,
        address: u64,
        alone: bool,
    ) -> Result<u64, Error> {
        if !self.is_in_kernels_half(address) {
            return Err(Error::Address(address));
        }
        let (mut level, mut place) =
            (self.root_level, self.adopt(map, self.root, self.root_level, address)?);
        loop {
            let index = self.tables[place].index(address);
            // The table is write-protected, so this cannot change any more.
            let descriptor = map.hardware.read(self.tables[place].page.word(index));
            if is_table(descriptor, level) {
                let child = self.adopt(map, descriptor & ADDRESS, level + 1, address)?;
                self.tables[place].set_pinned(index, true);
                (level, place) = (level + 1, child);
                continue;
            }
            let is_page = level == LAST_LEVEL
                && descriptor & (VALID | TABLE_OR_PAGE) == VALID | TABLE_OR_PAGE;
            let is_block = (1..LAST_LEVEL).contains(&level) && descriptor & VALID != 0;
            let is_alone =
                is_page && descriptor & CONTIGUOUS == 0 && !self.tables[place].is_pinned(index);
            let is_suitable = if alone { is_alone } else { is_page || is_block };
            if !is_suitable {
                return Err(Error::Mapping(address));
            }
            self.tables[place].set_pinned(index, true);
            let block_start = descriptor & ADDRESS & !(span(level) - 1);
            return Ok(block_start + address % span(level));
        }
    }

    /// Finds the table at `level` for `address`, or makes `page` that table and write-protects it.
    fn adopt<H: Hardware>(
        &mut self,
        map: &mut Map<H>,
        page: u64,
        level: u8,
        address: u64,
    ) -> Result<usize, Error> {
        if let Some(place) = self.find(level, address) {
            return Ok(place);
        }
        self.tables.try_reserve(1)?;
        let ram = map.ram(page)?;
        // This refuses a page that already serves as another table, or as anything else.
        map.change(page, self.free, Page::Table)?;
        map.synchronize();
        map.settle(page)?;
        self.tables.push(Table {
            page: ram,
            level,
            base: table_base(level, address),
            pinned: [0; _],
            confined: false,
        });
        Ok(self.tables.len() - 1)
    }

    fn find(&self, level: u8, address: u64) -> Option<usize> {
        self.tables
            .iter()
            .position(|table| table.level == level && table.base == table_base(level, address))
    }

    /// Whether an address is in the kernel's half, with no tag or signature in its top bits.
    pub fn is_in_kernels_half(&self, address: u64) -> bool {
        address >= self.floor
    }

    /// The bits of a pointer into the kernel's half that can hold a signature.
    pub fn signature_bits(&self) -> u64 {
        self.floor & !UPPER_HALF
    }

    /// The physical address of a page that was pinned alone.
    pub fn resolve<H: Hardware>(&self, map: &Map<H>, address: u64) -> Option<u64> {
        let table = &self.tables[self.find(LAST_LEVEL, address)?];
        let index = table.index(address);
        let page = map.hardware.read(table.page.word(index)) & ADDRESS;
        table.is_pinned(index).then_some(page + address % PAGE_SIZE)
    }

    /// Unpins a page that was pinned alone. [`Self::prune`] must follow.
    pub fn unpin(&mut self, address: u64) {
        if let Some(table) = self.find(LAST_LEVEL, address).map(|place| &mut self.tables[place]) {
            table.set_pinned(table.index(address), false);
        }
    }

    /// Confines every entry that is not pinned, and gives back the tables that have no pins left.
    pub fn prune<H: Hardware>(&mut self, map: &mut Map<H>) {
        let is_empty = |table: &Table| table.pinned == [0; _];
        // From the last level up, so that a table that this empties frees its own parent too.
        for level in (self.root_level + 1..=LAST_LEVEL).rev() {
            for place in 0..self.tables.len() {
                let (table, base) = (&self.tables[place], self.tables[place].base);
                if let Some(parent) =
                    self.find(level - 1, base).filter(|_| table.level == level && is_empty(table))
                {
                    let index = self.tables[parent].index(base);
                    self.tables[parent].set_pinned(index, false);
                }
            }
        }
        for table in self.tables.iter_mut().filter(|table| !table.confined && !is_empty(table)) {
            for index in (0..ENTRIES).filter(|index| !table.is_pinned(*index)) {
                let descriptor = map.hardware.read(table.page.word(index));
                if table.confine(index, descriptor) != descriptor {
                    map.hardware.write(table.page.word(index), table.confine(index, descriptor));
                }
            }
            table.confined = true;
        }
        // A table becomes writable only once nothing can execute through it.
        map.synchronize();
        for table in self.tables.extract_if(.., |table| is_empty(table)) {
            map.give_back(table.page.address(), self.free);
        }
        lists::trim(&mut self.tables);
    }

    /// Gives back every table as it is, after a lockdown that failed.
    pub fn abandon<H: Hardware>(self, map: &mut Map<H>) {
        self.tables.into_iter().for_each(|table| map.give_back(table.page.address(), self.free));
    }

    /// Lets EL1 execute a pinned page, once [`Self::prune`] has confined all that is beside its path.
    pub fn allow_execution<H: Hardware>(&self, map: &Map<H>, address: u64) {
        for table in (self.root_level..=LAST_LEVEL)
            .filter_map(|level| self.find(level, address))
            .map(|place| &self.tables[place])
        {
            let entry = table.page.word(table.index(address));
            let descriptor = map.hardware.read(entry);
            if descriptor & table.no_execute(descriptor) != 0 {
                map.hardware.write(entry, descriptor & !table.no_execute(descriptor));
            }
        }
    }

    /// Makes the guest's write to the entry at physical `address`.
    pub fn write<H: Hardware>(&self, map: &Map<H>, address: u64, value: u64) -> Result<(), Error> {
        let holds = |table: &&Table| table.page.address() == address / PAGE_SIZE * PAGE_SIZE;
        let table = self
            .tables
            .iter()
            .find(holds)
            .filter(|_| address.is_multiple_of(8))
            .ok_or(Error::Address(address))?;
        let index = (address % PAGE_SIZE / 8) as usize;
        if !table.is_pinned(index) {
            map.hardware.write(table.page.word(index), table.confine(index, value));
        } else if map.hardware.read(table.page.word(index)) != value {
            return Err(Error::Pinned);
        }
        Ok(())
    }
}

fn table_base(level: u8, address: u64) -> u64 {
    address & !(span(level) * ENTRIES as u64 - 1)
}
