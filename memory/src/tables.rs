//! An identity map with a 4 KiB granule, in the largest blocks that fit.
//!
//! The tables are ordinary heap values. The hypervisor's own map is an identity map too, so a
//! table's address is also the physical address that a descriptor needs. Children are found by
//! level and input address, never by following a descriptor, which keeps this code safe.

use alloc::boxed::Box;
use core::sync::atomic::{AtomicU64, Ordering};

use bytemuck::Zeroable;

use crate::detour::Detour;
use crate::sorted_list::SortedList;
use crate::table_format::{
    ADDRESS, ENTRIES, LAST_LEVEL, TABLE_OR_PAGE, Table, VALID, is_table, span,
};
use crate::{Error, Physical, Region, Tlb};

/// The address bits that an SMMU translates.
const DEVICE_BITS: u8 = 48;

/// Room for two concatenated tables, with which stage 2 covers 40 bits in three levels.
#[derive(Zeroable)]
#[repr(align(8192))]
struct Root([AtomicU64; 2 * ENTRIES]);

/// A table below the root: its level, and the first address that it covers.
type Key = (u8, u64);

/// One set of translation tables.
pub struct Tables {
    bits: u8,
    root: Box<Root>,
    children: SortedList<Key, Box<Table>>,
    /// Only tables for devices have one.
    detour: Option<Box<Detour>>,
}

/// A table that maps nothing. It is never on the stack, where its alignment would triple its size.
pub(crate) fn blank<T: Zeroable>() -> Result<Box<T>, Error> {
    bytemuck::try_zeroed_box().map_err(|()| Error::NoMemory)
}

fn leaf(address: u64, level: u8, attributes: Option<u64>) -> u64 {
    let Some(attributes) = attributes else { return 0 };
    let kind = if level == LAST_LEVEL { VALID | TABLE_OR_PAGE } else { VALID };
    address | attributes | kind
}

fn attributes_of(leaf: u64) -> Option<u64> {
    if leaf & VALID == 0 {
        return None;
    }
    Some(leaf & !(ADDRESS | VALID | TABLE_OR_PAGE))
}

/// The start of what the descriptor for `address` at `level` covers.
fn block_start(address: u64, level: u8) -> u64 {
    address / span(level) * span(level)
}

/// Changes the leaves among `entries` that have the attributes `from`.
fn replace_leaves(entries: &[AtomicU64], level: u8, from: u64, to: u64) {
    for entry in entries {
        let old = entry.load(Ordering::Relaxed);
        if !is_table(old, level) && attributes_of(old) == Some(from) {
            entry.store(leaf(old & ADDRESS, level, Some(to)), Ordering::Release);
        }
    }
}

impl Tables {
    /// An empty map of `bits` address bits: 32 to 40 (stage 2 only at 40), or 44 to 48.
    pub fn new(bits: u8) -> Result<Self, Error> {
        Ok(Self { bits, root: blank()?, children: SortedList::new(), detour: None })
    }

    /// An empty map of 48 address bits, in which no address is ever unmapped in passing.
    pub fn for_devices() -> Result<Self, Error> {
        Ok(Self { detour: Some(blank()?), ..Self::new(DEVICE_BITS)? })
    }

    /// The root of the tables that [`Tlb::set_detour`] sends devices to.
    pub fn detour_root(&self) -> Option<u64> {
        self.detour.as_ref().map(|detour| detour.root())
    }

    /// The address for a translation table base register.
    pub fn root(&self) -> u64 {
        self.root.0.as_ptr().addr() as u64
    }

    /// The level at which a walk starts.
    pub fn root_level(&self) -> u8 {
        if self.bits <= 40 { 1 } else { 0 }
    }

    /// One past the highest address that can be mapped.
    pub fn limit(&self) -> u64 {
        1 << self.bits
    }

    /// How many tables there are below the root.
    pub fn table_count(&self) -> usize {
        self.children.len()
    }

    /// The attributes with which `address` is mapped.
    pub fn get(&self, Physical(address): Physical) -> Option<u64> {
        if address >= self.limit() {
            return None;
        }
        let mut level = self.root_level();
        while is_table(self.read(level, address), level) {
            level += 1;
        }
        attributes_of(self.read(level, address))
    }

    /// Maps `region` with `attributes`, or unmaps it. The caller invalidates the TLB afterwards.
    ///
    /// A valid mapping may change its permissions but not its memory type. If this fails, a part of
    /// the region may have changed; a single page has not.
    pub fn set(
        &mut self,
        region: Region,
        attributes: Option<u64>,
        tlb: &dyn Tlb,
    ) -> Result<(), Error> {
        if !region.is_whole_pages() || region.end() > self.limit() {
            return Err(Error::OutOfRange(region));
        }
        let mut address = region.start();
        let mut level = self.root_level();
        'walk: while address < region.end() {
            for slot in self.slots(level, address) {
                let old = slot.load(Ordering::Relaxed);
                let next = block_start(address, level) + span(level);
                let covered = address.is_multiple_of(span(level)) && next <= region.end();
                if is_table(old, level) {
                    level += 1;
                    continue 'walk;
                }
                if attributes_of(old) != attributes {
                    if !covered || level == 0 {
                        self.split(level, address, tlb)?;
                        continue 'walk;
                    }
                    slot.store(leaf(address, level, attributes), Ordering::Release);
                }
                address = next;
                if address >= region.end() {
                    break;
                }
            }
            level = self.root_level();
        }
        Ok(())
    }

    /// Gives every mapping that has the attributes `from` the attributes `to`, which must be of the
    /// same memory type. The caller invalidates the TLB afterwards.
    pub fn replace_all(&mut self, from: u64, to: u64) {
        for ((level, _), table) in self.children.iter() {
            replace_leaves(&table.0, *level, from, to);
        }
        replace_leaves(&self.root.0, self.root_level(), from, to);
    }

    /// Unmaps everything at once, for good.
    pub fn revoke(&mut self, tlb: &dyn Tlb) {
        for entry in &self.root.0 {
            entry.store(0, Ordering::Release);
        }
        tlb.invalidate();
    }

    /// Folds the tables around `address` back into blocks where all their entries agree, and frees
    /// them.
    pub fn merge(&mut self, Physical(address): Physical, tlb: &dyn Tlb) {
        for level in (1..LAST_LEVEL).rev() {
            let base = block_start(address, level);
            let Some(child) = self.children.get((level + 1, base)) else { continue };
            let attributes = self.get(Physical(base));
            let addresses = (base..).step_by(span(level + 1) as usize);
            for (entry, address) in child.0.iter().zip(addresses) {
                if entry.load(Ordering::Relaxed) != leaf(address, level + 1, attributes) {
                    return;
                }
            }
            self.replace(level, base, leaf(base, level, attributes), tlb);
            self.children.remove((level + 1, base));
            self.children.trim();
        }
    }

    /// Replaces the leaf that covers `address` by a table that maps the same.
    fn split(&mut self, level: u8, address: u64, tlb: &dyn Tlb) -> Result<(), Error> {
        let base = block_start(address, level);
        let attributes = attributes_of(self.read(level, base));
        self.children.reserve(1)?;
        let mut table = blank::<Table>()?;
        let addresses = (base..).step_by(span(level + 1) as usize);
        for (entry, address) in table.0.iter_mut().zip(addresses) {
            *entry.get_mut() = leaf(address, level + 1, attributes);
        }
        let descriptor = table.address() | VALID | TABLE_OR_PAGE;
        self.replace(level, base, descriptor, tlb);
        self.children.insert((level + 1, base), table);
        Ok(())
    }

    /// Changes a block into a table or back. No walker can find both, and afterwards none holds the old
    /// descriptor.
    fn replace(&self, level: u8, address: u64, descriptor: u64, tlb: &dyn Tlb) {
        let slot = &self.slots(level, address)[0];
        if slot.load(Ordering::Relaxed) & VALID == 0 {
            slot.store(descriptor, Ordering::Release);
        } else if let Some(detour) = &self.detour {
            detour.copy(0, address, &self.root.0);
            for lower in 1..=level {
                detour.copy(lower, address, self.slots(lower, block_start(address, lower - 1)));
            }
            tlb.set_detour(true);
            slot.store(descriptor, Ordering::Release);
            tlb.set_detour(false);
        } else {
            // Break before make.
            slot.store(0, Ordering::Release);
            tlb.invalidate();
            slot.store(descriptor, Ordering::Release);
        }
    }

    fn read(&self, level: u8, address: u64) -> u64 {
        self.slots(level, address)[0].load(Ordering::Relaxed)
    }

    /// The descriptors for `address` at `level`, which the walk must reach, and for the rest of that table.
    fn slots(&self, level: u8, address: u64) -> &[AtomicU64] {
        let index = (address / span(level)) as usize;
        if level == self.root_level() {
            return &self.root.0[index..];
        }
        let key = (level, block_start(address, level - 1));
        let child = self.children.get(key).expect("every table descriptor has its table");
        &child.0[index % ENTRIES..]
    }
}

#[cfg(test)]
mod tests {
    use alloc::vec::Vec;
    use core::cell::RefCell;

    use super::*;

    const ADDRESSES: [u64; 4] = [0, 5 << 39, 5 << 39 | 3 << 30, 5 << 39 | 3 << 30 | 7 << 21];

    /// The level and the descriptor at which a device's walk ends. A walk that meets no such table panics.
    fn walk(tables: &Tables, root: u64, address: u64) -> (u8, u64) {
        let copies = tables.detour.as_ref().unwrap().tables();
        let all = || copies.iter().chain(tables.children.iter().map(|(_, table)| &**table));
        let mut table = root;
        for level in 0.. {
            let found = all().find(|it| it.address() == table);
            let entries =
                if table == tables.root() { &tables.root.0[..] } else { &found.unwrap().0 };
            let entry = entries[(address / span(level)) as usize % ENTRIES].load(Ordering::Relaxed);
            if !is_table(entry, level) {
                return (level, entry);
            }
            table = entry & ADDRESS;
        }
        unreachable!()
    }

    /// Records what devices find just before each switch, and just after it.
    struct Devices<'a> {
        tables: &'a Tables,
        seen: RefCell<Vec<[(u8, u64); 4]>>,
    }

    impl Tlb for Devices<'_> {
        fn invalidate(&self) {
            panic!("an address has been unmapped");
        }

        fn set_detour(&self, is_on: bool) {
            let mut roots = [self.tables.root(), self.tables.detour_root().unwrap()];
            if !is_on {
                roots.reverse();
            }
            for root in roots {
                self.seen.borrow_mut().push(ADDRESSES.map(|it| walk(self.tables, root, it)));
            }
        }
    }

    #[test]
    fn a_block_changes_only_while_devices_use_a_copy_that_stays_as_it_was() {
        for level in [1, 2] {
            let mut tables = Tables::for_devices().unwrap();
            let target = usize::from(level) + 1;
            for address in &ADDRESSES[..=target] {
                let size =
                    if *address == ADDRESSES[2] && level == 2 { 2 << 20 } else { span(level) };
                tables.set(Region::new(*address, size).unwrap(), Some(4), &()).unwrap();
            }
            let before = ADDRESSES.map(|address| walk(&tables, tables.root(), address));
            let devices = Devices { tables: &tables, seen: RefCell::default() };
            let new = leaf(ADDRESSES[target], level, Some(8));
            tables.replace(level, ADDRESSES[target], new, &devices);

            let seen = devices.seen.take();
            assert_eq!(seen[..3], [before; 3]);
            assert_eq!((seen.len(), seen[3][target]), (4, (level, new)));
        }
    }
}
