//! Resolving a module's imports. The kernel points at each export, and only sealed memory is believed.

use xomvisor_abi::call::Cause;

use super::{Context, Link};
use crate::approved::is_entry;
use crate::{Error, Hardware, Region};

/// Linux's `KSYM_NAME_LEN`.
const MAX_NAME: u64 = 512;

impl Link {
    /// Adds the address of import `number` to the symbols.
    pub(super) fn import<H: Hardware>(
        &mut self,
        cx: &Context<H>,
        number: u64,
    ) -> Result<(), Error> {
        let is_weak = self.body.read::<u8, H>(cx.map)? != 0;
        let mut entry = [0];
        cx.map.copy_in(self.request.imports.wrapping_add(8 * number), &mut entry)?;
        let (address, name) = match entry {
            [0] if is_weak => (0, None),
            [entry] => {
                self.depend_on(cx, entry)?;
                (cx.field(entry, 0)?, Some(cx.field(entry, 1)?))
            }
        };
        for offset in 0..MAX_NAME {
            let wanted = self.body.read::<u8, H>(cx.map)?;
            if let Some(place) = name.map(|name| name.wrapping_add(offset))
                && cx.constant(place)?.to_le_bytes()[place as usize % 4] != wanted
            {
                break;
            }
            if wanted == 0 {
                self.symbols.try_reserve(1)?;
                self.symbols.push(address);
                return Ok(());
            }
        }
        Err(Cause::Import.into())
    }

    /// Finds whose export `entry` is. A module must then stay for as long as this one does.
    fn depend_on<H: Hardware>(&mut self, cx: &Context<H>, entry: u64) -> Result<(), Error> {
        let (span, size) = (cx.linkage.exports, 3 * cx.field_size());
        let kernel = Region::new(span.start.into(), span.range().len() as u64);
        if kernel.is_some_and(|table| is_entry(table, size, entry.wrapping_sub(cx.locked.address)))
        {
            return Ok(());
        }
        let owner = cx.locked.approved.iter().find(|module| is_entry(module.exports, size, entry));
        let owner = owner.ok_or(Cause::Import)?.name();
        if !self.module.uses.contains(&owner) {
            self.module.uses.try_reserve(1)?;
            self.module.uses.push(owner);
        }
        Ok(())
    }
}

impl<H: Hardware> Context<'_, H> {
    fn field_size(&self) -> u64 {
        if self.linkage.is_relative { 4 } else { 8 }
    }

    /// The address in a field of the `struct kernel_symbol` at `entry`.
    fn field(&self, entry: u64, number: u64) -> Result<u64, Error> {
        let place = entry + number * self.field_size();
        let low = self.constant(place)?;
        if self.linkage.is_relative {
            return Ok(place.wrapping_add_signed(low.cast_signed().into()));
        }
        Ok(u64::from(self.constant(place + 4)?) << 32 | u64::from(low))
    }

    /// The aligned word that holds `address`, among the constants of the kernel or of a module.
    pub(super) fn constant(&self, address: u64) -> Result<u32, Error> {
        match self.locked.kernel_constant(address) {
            Some(physical) => self.map.read_instruction(physical),
            None => self.locked.read_constant(self.map, address).ok_or(Cause::Import.into()),
        }
    }
}
