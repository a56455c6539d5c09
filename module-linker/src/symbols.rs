//! The addresses that a manifest's records refer to.

use alloc::vec::Vec;

use xomvisor_abi::call::Cause;
use xomvisor_abi::manifest::{AREAS, Area, FIRST_IMPORT, Patch, Place, SEALED_AREAS};
use xomvisor_memory::Virtual;

use crate::Error;

/// The start of each area, then zero, and then the address of each import so far.
pub(crate) struct Symbols {
    addresses: Vec<u64>,
    sizes: [u32; AREAS],
}

impl Symbols {
    pub fn new(starts: [u64; AREAS], sizes: [u32; AREAS]) -> Result<Self, Error> {
        let mut addresses = Vec::new();
        addresses.try_reserve(FIRST_IMPORT)?;
        addresses.extend(starts);
        addresses.push(0);
        Ok(Self { addresses, sizes })
    }

    pub fn add_import(&mut self, address: Virtual) -> Result<(), Error> {
        self.addresses.try_reserve(1)?;
        self.addresses.push(address.0);
        Ok(())
    }

    pub fn start_of(&self, area: Area) -> Virtual {
        Virtual(self.addresses[area as usize])
    }

    /// A record's symbol plus its addend. It need not be an address.
    pub fn value(&self, patch: Patch) -> Result<u64, Error> {
        let symbol = self.addresses.get(usize::from(patch.symbol)).ok_or(Cause::Damaged)?;
        Ok(symbol.wrapping_add_signed(patch.addend.into()))
    }

    /// The address of `size` bytes, which must lie inside their area.
    pub fn address(&self, place: Place, size: u32) -> Result<Virtual, Error> {
        let room = *self.sizes.get(place.area()).ok_or(Cause::Damaged)?;
        if place.offset() + size > room {
            return Err(Cause::Damaged.into());
        }
        Ok(Virtual(self.addresses[place.area()]).wrapping_add(place.offset().into()))
    }

    /// The address of `count` aligned 32-bit words, which must lie inside a sealed area.
    pub fn sealed_words(&self, place: Place, count: u32) -> Result<Virtual, Error> {
        if place.area() >= SEALED_AREAS || !place.offset().is_multiple_of(4) {
            return Err(Cause::Damaged.into());
        }
        self.address(place, 4 * count)
    }
}
