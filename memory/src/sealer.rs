//! Taking a module's pages from writable to executable, and back.
//!
//! A page is first *protected*: its address is pinned, and nothing but the hypervisor can write it. Only
//! then is it looked at, and only after that may it execute.

use crate::pins::{Entry, Pins};
use crate::{Error, GuestRam, Hardware, Map, PageKind, Physical, Virtual, VirtualRange};

/// Changes and reads the pages of modules.
pub struct Sealer<'a, H> {
    pub(crate) map: &'a mut Map<H>,
    pub(crate) pins: &'a mut Pins,
}

impl<H: Hardware> Sealer<'_, H> {
    /// The guest's RAM.
    pub fn ram(&self) -> GuestRam<'_, H> {
        self.map.ram()
    }

    /// The bits of a pointer into the kernel's half that can hold a signature.
    pub fn signature_bits(&self) -> u64 {
        self.pins.signature_bits()
    }

    /// The physical address of a place in a protected page.
    pub fn physical(&self, address: Virtual) -> Result<Physical, Error> {
        self.pins.resolve(&self.map.hardware, address).ok_or(Error::Mapping(address))
    }

    /// The aligned 32 bits that hold `address`, if it is among a module's constants.
    pub fn read_constant(&self, address: Virtual) -> Option<u32> {
        let physical = self.physical(address).ok()?;
        if self.map.kind(physical) != PageKind::ModuleRodata {
            return None;
        }
        self.ram().read_u32(physical).ok()
    }

    /// Writes the aligned 32 bits that hold `address`, in a protected page that cannot execute yet.
    pub fn write_constant(&self, address: Virtual, value: u32) -> Result<(), Error> {
        let physical = self.physical(address)?;
        match self.map.kind(physical) {
            PageKind::ModuleRodata => self.ram().write_u32(physical, value),
            kind => Err(Error::InUse(physical, kind)),
        }
    }

    /// Pins and write-protects a range of whole pages, or else changes nothing.
    pub fn protect(&mut self, range: VirtualRange) -> Result<(), Error> {
        for page in range.pages() {
            if let Err(error) = self.protect_page(page) {
                self.unprotect(range.below(page));
                self.finish_release(range);
                return Err(error);
            }
        }
        self.pins.prune(self.map, range);
        self.settle(range)
    }

    fn protect_page(&mut self, page: Virtual) -> Result<(), Error> {
        let frame = self.pins.pin(self.map, page, Entry::OfItsOwn)?;
        let outcome = self.map.change(frame, PageKind::Data, PageKind::ModuleRodata);
        if outcome.is_err() {
            self.pins.unpin(page);
        }
        outcome
    }

    /// Makes a protected range read the same with the caches on or off.
    pub fn settle(&self, range: VirtualRange) -> Result<(), Error> {
        for page in range.pages() {
            self.ram().settle(self.physical(page)?.frame())?;
        }
        Ok(())
    }

    /// Runs the verifier over a protected range. A module can declare no site, and every rule binds it.
    pub fn verify(&self, range: VirtualRange) -> Result<(), Error> {
        for page in range.pages() {
            self.ram().verify(self.physical(page)?.frame(), page, |_| false, |_| true)?;
        }
        Ok(())
    }

    /// Lets EL1 execute a protected range. It needs no memory, since each page has an entry of its own.
    pub fn allow_execution(&mut self, range: VirtualRange) -> Result<(), Error> {
        self.map.hardware.invalidate_instructions();
        for page in range.pages() {
            let frame = self.physical(page)?.frame();
            self.map.change(frame, PageKind::ModuleRodata, PageKind::ModuleText)?;
            self.pins.allow_execution(&self.map.hardware, page);
        }
        self.map.synchronize();
        Ok(())
    }

    /// Gives a protected range back to the guest, whether or not it can execute.
    pub fn release(&mut self, range: VirtualRange) {
        if !range.is_empty() {
            self.unprotect(range);
            self.finish_release(range);
        }
    }

    /// Execution stops on every CPU before writing can start on any.
    fn unprotect(&mut self, range: VirtualRange) {
        for page in range.pages() {
            if let Ok(physical) = self.physical(page) {
                // It fails only for a page that could not execute anyway.
                let _ =
                    self.map.change(physical.frame(), PageKind::ModuleText, PageKind::ModuleRodata);
            }
        }
        self.map.synchronize();
        for page in range.pages() {
            if let Ok(physical) = self.physical(page) {
                self.pins.unpin(page);
                self.map.give_back(physical.frame(), PageKind::Data);
            }
        }
    }

    fn finish_release(&mut self, changed: VirtualRange) {
        self.pins.prune(self.map, changed);
        self.map.synchronize();
    }
}
