//! Sealing a module's pages, and giving them back. Under `modules = "verify"` that is all there is to loading one.

use alloc::vec::Vec;

use xomvisor_abi::PAGE_SIZE;
use xomvisor_abi::call::Modules;
use xomvisor_policy::branch::{ENTRY_SIZE, Jump};

use crate::approved::FIXUP_SIZE;
use crate::{Error, GuestMemory, Hardware, Locked, Map, Page, Region, lists};

/// The most that one call seals, which bounds the time that it takes.
const MAX_SIZE: u64 = 128 << 20;
/// The most entries in a module's jump table.
const MAX_JUMPS: u64 = 1 << 16;

/// A sealed range of virtual addresses.
pub(crate) struct Sealed {
    range: Region,
    /// The start of the code with which it is given back. Code is its own owner.
    owner: u64,
    /// A copy of the jump table's entries for this code, each after its address, in order. The
    /// table itself stays writable until the module's init has run.
    jumps: Vec<(u64, Jump)>,
}

pub(crate) fn pages(range: Region) -> impl Iterator<Item = u64> {
    (range.start()..range.end()).step_by(PAGE_SIZE as usize)
}

fn checked_range(address: u64, size: u64) -> Result<Region, Error> {
    let sound = |range: &Region| range.is_whole_pages() && (1..=MAX_SIZE).contains(&size);
    Region::new(address, size).filter(sound).ok_or(Error::Address(address))
}

impl<H: Hardware> GuestMemory<H> {
    /// Seals and verifies `size` bytes of code, and only then lets EL1 execute them. The code's jump
    /// table is `jump_count` entries at `jump_table`.
    pub fn seal_code(
        &mut self,
        address: u64,
        size: u64,
        jump_table: u64,
        jump_count: u64,
    ) -> Result<(), Error> {
        self.allow_only(Modules::Verify)?;
        let (map, locked) = (&mut self.map, self.locked.as_mut().ok_or(Error::NotSealed)?);
        let range = checked_range(address, size)?;
        let table = Region::new(jump_table, jump_count.min(MAX_JUMPS) * ENTRY_SIZE);
        let table = table
            .filter(|_| jump_count <= MAX_JUMPS && jump_table.is_multiple_of(8))
            .ok_or(Error::Address(jump_table))?;

        locked.modules.try_reserve(1)?;
        if let Some(window) = &mut self.window {
            window.claim(locked, range)?;
        }
        locked.protect(map, range)?;
        let checked = pages(range).try_for_each(|page| locked.verify(map, page));
        let jumps = checked
            .and_then(|()| locked.copy_jumps(map, table, range))
            .inspect_err(|_| locked.release(map, range))?;

        locked.allow_execution(map, range)?;
        locked.modules.push(Sealed { range, owner: address, jumps });
        Ok(())
    }

    /// Seals `size` bytes of constants for as long as the code at `owner` is sealed.
    pub fn seal_data(&mut self, address: u64, size: u64, owner: u64) -> Result<(), Error> {
        let locked = self.locked.as_mut().ok_or(Error::NotSealed)?;
        let range = checked_range(address, size)?;
        let is_sealed = locked.modules.iter().any(|sealed| sealed.owner == owner);
        if !is_sealed && !locked.approved.iter().any(|module| module.name() == owner) {
            return Err(Error::Address(owner));
        }
        locked.modules.try_reserve(1)?;
        locked.protect(&mut self.map, range)?;
        locked.modules.push(Sealed { range, owner, jumps: Vec::new() });
        Ok(())
    }

    /// A word of an entry in a module's exception table, given the entry's address plus the word's number.
    /// The kernel keeps its record of a module in writable memory, and so cannot tell a forgery by itself.
    /// Of a module that is not approved, any sealed constant passes.
    pub fn read_fixup(&self, address: u64) -> Result<u32, Error> {
        let (map, locked) = (&self.map, self.locked.as_ref().ok_or(Error::NotSealed)?);
        let (entry, word) = (address / 4 * 4, address % 4);
        let is_entry = self.linkage.is_none() || locked.is_approved_fixup(map, entry);
        let constant = locked.read_constant(map, entry.wrapping_add(4 * word));
        constant.filter(|_| is_entry && word < FIXUP_SIZE / 4).ok_or(Error::Address(address))
    }

    /// The instruction at `address`, if that is in a module's code. Once a module has gone, the kernel
    /// cannot tell by itself that what is mapped there is not.
    pub fn read_code(&self, address: u64) -> Result<u32, Error> {
        let locked = self.locked.as_ref().ok_or(Error::NotSealed)?;
        let physical = locked.physical(&self.map, address)?;
        if !address.is_multiple_of(4) || self.map.page(physical) != Page::ModuleText {
            return Err(Error::Address(address));
        }
        self.map.read_instruction(physical)
    }

    /// Gives back the code at `owner` and then its constants.
    pub fn unseal(&mut self, owner: u64) -> Result<(), Error> {
        let locked = self.locked.as_mut().ok_or(Error::NotSealed)?;
        let arriving = self.link.as_ref().map(|link| &link.module);
        if locked.approved.iter().chain(arriving).any(|module| module.uses.contains(&owner)) {
            return Err(Error::Needed(owner));
        }
        let mut found = locked.release_approved(&mut self.map, owner);
        while let Some(place) = locked.modules.iter().position(|sealed| sealed.owner == owner) {
            let range = locked.modules.remove(place).range;
            locked.release(&mut self.map, range);
            found = true;
        }
        // A link has room set aside there.
        if arriving.is_none() {
            lists::trim(&mut locked.approved);
        }
        found.then_some(()).ok_or(Error::NotSealed)
    }
}

impl Locked {
    pub(crate) fn physical<H: Hardware>(&self, map: &Map<H>, address: u64) -> Result<u64, Error> {
        self.pins.resolve(map, address).ok_or(Error::Mapping(address))
    }

    /// The aligned word that holds `address`, if it is among a module's constants.
    pub(crate) fn read_constant<H: Hardware>(&self, map: &Map<H>, address: u64) -> Option<u32> {
        let physical = self.pins.resolve(map, address)?;
        (map.page(physical) == Page::ModuleRodata).then(|| map.read_instruction(physical).ok())?
    }

    /// Pins and write-protects a range.
    pub(crate) fn protect<H: Hardware>(
        &mut self,
        map: &mut Map<H>,
        range: Region,
    ) -> Result<(), Error> {
        for page in pages(range) {
            let protected = self.pins.pin(map, page, true).and_then(|physical| {
                map.change(physical, Page::Data, Page::ModuleRodata)
                    .inspect_err(|_| self.pins.unpin(page))
            });
            protected.inspect_err(|_| self.release(map, range.below(page)))?;
        }
        self.pins.prune(map);
        pages(range).try_for_each(|page| map.settle(self.physical(map, page)?))
    }

    /// Runs the verifier over a protected page. A module can declare no site.
    pub(crate) fn verify<H: Hardware>(&self, map: &Map<H>, page: u64) -> Result<(), Error> {
        map.verify(self.physical(map, page)?, page, |_| false, |_| true)
    }

    /// Lets EL1 execute a protected range. It cannot fail: each page has an entry of its own.
    pub(crate) fn allow_execution<H: Hardware>(
        &self,
        map: &mut Map<H>,
        range: Region,
    ) -> Result<(), Error> {
        map.hardware.invalidate_instructions();
        for page in pages(range) {
            map.change(self.physical(map, page)?, Page::ModuleRodata, Page::ModuleText)?;
            self.pins.allow_execution(map, page);
        }
        map.synchronize();
        Ok(())
    }

    /// Undoes [`Self::protect`]. Execution stops before writing can start.
    pub(crate) fn release<H: Hardware>(&mut self, map: &mut Map<H>, range: Region) {
        for page in pages(range) {
            let _ = self
                .physical(map, page)
                .and_then(|physical| map.change(physical, Page::ModuleText, Page::ModuleRodata));
        }
        map.synchronize();
        for page in pages(range) {
            if let Ok(physical) = self.physical(map, page) {
                self.pins.unpin(page);
                map.give_back(physical, Page::Data);
            }
        }
        self.pins.prune(map);
        map.synchronize();
        lists::trim(&mut self.modules);
    }

    /// Reads the entries of `table` that have both ends in `code`, each once.
    fn copy_jumps<H: Hardware>(
        &self,
        map: &Map<H>,
        table: Region,
        code: Region,
    ) -> Result<Vec<(u64, Jump)>, Error> {
        let read = |address| map.read(map.hardware.translate(address)?).ok();
        let mut jumps = Vec::new();
        for entry in (table.start()..table.end()).step_by(ENTRY_SIZE as usize) {
            if let Some(jump) = self
                .read_jump(entry, read)
                .filter(|jump| code.holds(jump.site) && code.holds(jump.target))
            {
                jumps.try_reserve(1)?;
                jumps.push((entry, jump));
            }
        }
        Ok(jumps)
    }

    /// A module's jump table entry, and the physical address of its site.
    pub(crate) fn module_jump<H: Hardware>(&self, map: &Map<H>, entry: u64) -> Option<(Jump, u64)> {
        let find = |sealed: &Sealed| {
            sealed
                .jumps
                .binary_search_by_key(&entry, |(entry, _)| *entry)
                .ok()
                .map(|place| sealed.jumps[place].1)
        };
        let jump = self.modules.iter().find_map(find)?;
        Some((jump, self.pins.resolve(map, jump.site)?))
    }
}
