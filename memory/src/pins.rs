//! Pinning the entries of the kernel's page tables that translate sealed pages.

use xomvisor_abi::PAGE_SIZE;
use xomvisor_policy::fields::TCR;
use xomvisor_policy::register_lock::Mmu;

use crate::pinned_table::{CONTIGUOUS, PinnedTable};
use crate::sorted_list::SortedList;
use crate::table_format::{ADDRESS, ENTRIES, LAST_LEVEL, TABLE_OR_PAGE, VALID, is_table, span};
use crate::{Error, Frame, Hardware, Map, PageKind, Physical, Virtual, VirtualRange};

/// The bit of a pointer that says which half it is in.
const UPPER_HALF: u64 = 1 << 55;

/// What the last entry on the way to a page must be.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Entry {
    /// A page or a block.
    Any,
    /// One that maps just this page, and is not pinned yet. Only such a page can be unpinned.
    OfItsOwn,
}

/// Where a table is in the tree.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Position {
    level: u8,
    /// The first address that it translates.
    base: Virtual,
}

impl Position {
    /// That of the table at `level` on the way to `address`.
    fn of(level: u8, address: Virtual) -> Self {
        Self { level, base: Virtual(address.0 & !(Self::reach(level) - 1)) }
    }

    /// Those of the tables at `level` on the way to any address of `range`.
    fn all(level: u8, range: VirtualRange) -> impl Iterator<Item = Self> {
        let first = Self::of(level, range.start()).base;
        let bases = (first.0..range.end().0).step_by(Self::reach(level) as usize);
        bases.map(move |base| Self { level, base: Virtual(base) })
    }

    /// The bytes that one table translates.
    fn reach(level: u8) -> u64 {
        span(level) * ENTRIES as u64
    }
}

/// The pinned entries under one root.
pub(crate) struct Pins {
    root: Frame,
    root_level: u8,
    /// The lowest address of the kernel's half.
    floor: Virtual,
    /// The kind of a table's page while it has no pins.
    pub free_kind: PageKind,
    tables: SortedList<Position, PinnedTable>,
    /// The same tables by their pages, which is all that a trapped store says.
    positions: SortedList<Frame, Position>,
}

impl Pins {
    /// No pins yet, in the tables that `mmu` gives the kernel's half.
    pub fn new(mmu: Mmu) -> Result<Self, Error> {
        // T1SZ is the number of address bits that the kernel's half does not use.
        let address_bits = 64 - TCR::T1SZ.read(mmu.tcr);
        let root_level = match address_bits {
            48 => 0,
            39 => 1,
            _ => return Err(Error::Regime),
        };
        let plain = TCR::TG1::Size4K + TCR::DS::CLEAR + TCR::HPD1::CLEAR;
        if !plain.matches_all(mmu.tcr) || !mmu.root().is_multiple_of(PAGE_SIZE) {
            return Err(Error::Regime);
        }
        Ok(Self {
            root: Physical(mmu.root()).frame(),
            root_level,
            floor: Virtual(u64::MAX << address_bits),
            free_kind: PageKind::Open,
            tables: SortedList::new(),
            positions: SortedList::new(),
        })
    }

    /// Whether an address is in the kernel's half, with no tag or signature in its top bits.
    pub fn is_in_kernels_half(&self, address: Virtual) -> bool {
        address >= self.floor
    }

    /// The bits of a pointer into the kernel's half that can hold a signature.
    pub fn signature_bits(&self) -> u64 {
        self.floor.0 & !UPPER_HALF
    }

    /// Pins every entry on the way to the page at `address`, and returns the frame that they lead to.
    /// [`Self::prune`] must follow. After an error, it undoes what was done.
    pub fn pin<H: Hardware>(
        &mut self,
        map: &mut Map<H>,
        address: Virtual,
        last: Entry,
    ) -> Result<Frame, Error> {
        if !self.is_in_kernels_half(address) {
            return Err(Error::Address(address));
        }
        let mut frame = self.root;
        for level in self.root_level..=LAST_LEVEL {
            let table = self.adopt(map, frame, Position::of(level, address))?;
            let index = table.index(address);
            // The table is write-protected, so this cannot change any more.
            let descriptor = table.read(&map.hardware, index);
            if is_table(descriptor, level) {
                frame = Physical(descriptor & ADDRESS).frame();
                self.adopt(map, frame, Position::of(level + 1, address))?;
                if let Some(parent) = self.tables.get_mut(Position::of(level, address)) {
                    parent.pin(address);
                }
                continue;
            }

            let is_page = level == LAST_LEVEL
                && descriptor & (VALID | TABLE_OR_PAGE) == VALID | TABLE_OR_PAGE;
            let is_block = (1..LAST_LEVEL).contains(&level) && descriptor & VALID != 0;
            let is_suitable = match last {
                Entry::Any => is_page || is_block,
                Entry::OfItsOwn => {
                    is_page && descriptor & CONTIGUOUS == 0 && !table.is_pinned(index)
                }
            };
            if !is_suitable {
                break;
            }
            table.pin(address);
            let block_start = Physical(descriptor & ADDRESS & !(span(level) - 1));
            return Ok((block_start + address.0 % span(level)).frame());
        }
        Err(Error::Mapping(address))
    }

    /// The table at `position`. If there is none yet, `frame` is write-protected and becomes that table.
    fn adopt<H: Hardware>(
        &mut self,
        map: &mut Map<H>,
        frame: Frame,
        position: Position,
    ) -> Result<&mut PinnedTable, Error> {
        if self.tables.get(position).is_none() {
            self.tables.reserve(1)?;
            self.positions.reserve(1)?;
            let page = map.ram().check(frame.start())?;
            // This refuses a page that already serves as another table, or as anything else.
            map.change(frame, self.free_kind, PageKind::Table)?;
            map.synchronize();
            map.hardware.flush(page);
            self.tables.insert(position, PinnedTable::new(page, position.level));
            self.positions.insert(frame, position);
        }
        self.tables.get_mut(position).ok_or(Error::Mapping(position.base))
    }

    /// The physical address of a place in a page that is pinned by an entry of its own.
    pub fn resolve(&self, hardware: &impl Hardware, address: Virtual) -> Option<Physical> {
        let table = self.tables.get(Position::of(LAST_LEVEL, address))?;
        let index = table.index(address);
        if !table.is_pinned(index) {
            return None;
        }
        Some(Physical(table.read(hardware, index) & ADDRESS) + address.page_offset())
    }

    /// Unpins a page that is pinned by an entry of its own. [`Self::prune`] must follow.
    pub fn unpin(&mut self, address: Virtual) {
        if let Some(table) = self.tables.get_mut(Position::of(LAST_LEVEL, address)) {
            table.unpin(address);
        }
    }

    /// Finishes a change of pins: confines every entry that is not pinned, and gives back the tables that
    /// have no pins left. `changed` must hold each address given to [`Self::pin`] or [`Self::unpin`] since
    /// the last time.
    pub fn prune<H: Hardware>(&mut self, map: &mut Map<H>, changed: VirtualRange) {
        // From the last level up, so that a table that this empties frees its own parent too.
        for level in (self.root_level..=LAST_LEVEL).rev() {
            for position in Position::all(level, changed) {
                let Some(table) = self.tables.get_mut(position) else { continue };
                if table.has_pins() {
                    table.confine(&map.hardware);
                } else {
                    self.unpin_in_parent(position);
                }
            }
        }
        // A table becomes writable only once nothing can execute through it.
        map.synchronize();
        for level in self.root_level..=LAST_LEVEL {
            for position in Position::all(level, changed) {
                self.give_back_if_unused(map, position);
            }
        }
        self.tables.trim();
        self.positions.trim();
    }

    fn unpin_in_parent(&mut self, child: Position) {
        if child.level == self.root_level {
            return;
        }
        if let Some(parent) = self.tables.get_mut(Position::of(child.level - 1, child.base)) {
            parent.unpin(child.base);
        }
    }

    fn give_back_if_unused<H: Hardware>(&mut self, map: &mut Map<H>, position: Position) {
        let Some(table) = self.tables.get(position) else { return };
        if table.has_pins() {
            return;
        }
        let frame = table.frame();
        self.tables.remove(position);
        self.positions.remove(frame);
        map.give_back(frame, self.free_kind);
    }

    /// Gives back every table as it is, after a lockdown that failed.
    pub fn abandon<H: Hardware>(self, map: &mut Map<H>) {
        for (frame, _) in self.positions.iter() {
            map.give_back(*frame, self.free_kind);
        }
    }

    /// Lets EL1 execute a pinned page, once [`Self::prune`] has confined all that is beside its path.
    pub fn allow_execution(&self, hardware: &impl Hardware, address: Virtual) {
        for level in self.root_level..=LAST_LEVEL {
            if let Some(table) = self.tables.get(Position::of(level, address)) {
                table.allow_execution(hardware, address);
            }
        }
    }

    /// Makes the guest's write to the entry at `address`.
    pub fn write(
        &self,
        hardware: &impl Hardware,
        address: Physical,
        value: u64,
    ) -> Result<(), Error> {
        let position = self.positions.get(address.frame());
        match position.and_then(|position| self.tables.get(*position)) {
            Some(table) if address.0.is_multiple_of(8) => {
                table.write(hardware, address.page_offset() as usize / 8, value)
            }
            _ => Err(Error::NotAnEntry(address)),
        }
    }
}
