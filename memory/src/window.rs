//! The window for modules' code, in which no address is used twice.
//!
//! A signature is good for ever, for whatever later lies at its address. So once a page of the window has
//! been asked for, no other code may come there, and a pointer to code that has gone faults until the next boot.
//!
//! Each page has a bit. One high-water mark would not do, since modules are not linked in the order in
//! which they got their addresses.

use alloc::vec::Vec;

use xomvisor_abi::PAGE_SIZE;
use xomvisor_abi::descriptor::Window;
use xomvisor_abi::manifest::{AREAS, Area};

use crate::{Error, Locked, Region};

const WORD_BITS: u64 = u64::BITS as u64;

/// A kernel's window, and which of its pages have been used.
pub(crate) struct CodeWindow {
    window: Window,
    used: Vec<u64>,
}

impl CodeWindow {
    /// Takes all the memory that it will ever need.
    pub fn new(window: Window) -> Result<Self, Error> {
        let words = (window.size() / PAGE_SIZE).div_ceil(WORD_BITS) as usize;
        let mut used = Vec::new();
        used.try_reserve_exact(words)?;
        used.resize(words, 0);
        Ok(Self { window, used })
    }

    /// Its addresses, beside a kernel whose Image is at `image`. It has none if they would wrap.
    fn addresses(&self, image: u64) -> Region {
        let start = image.checked_add_signed(self.window.start.into());
        let whole_pages = self.window.size() / PAGE_SIZE * PAGE_SIZE;
        start.and_then(|start| Region::new(start, whole_pages)).unwrap_or_default()
    }

    /// Uses up the pages of `code`, whatever becomes of it, or else changes nothing. The page after them
    /// goes too, since a call in the last word has its return address there.
    pub fn claim(&mut self, locked: &Locked, code: Region) -> Result<(), Error> {
        let window = self.addresses(locked.address);
        if !window.contains(code) || window.end() - code.end() < PAGE_SIZE {
            return Err(Error::OutsideWindow(code.start()));
        }
        let number = |address: u64| (address - window.start()) / PAGE_SIZE;
        let pages = number(code.start())..=number(code.end());
        let word = |page: u64| (page / WORD_BITS) as usize;
        let bit = |page: u64| 1 << (page % WORD_BITS);
        if pages.clone().any(|page| self.used[word(page)] & bit(page) != 0) {
            return Err(Error::UsedBefore(code.start()));
        }
        for page in pages {
            self.used[word(page)] |= bit(page);
        }
        Ok(())
    }

    /// Claims the code of an approved module, once its other areas are known to be where no code can be.
    pub fn admit(
        &mut self,
        locked: &Locked,
        starts: [u64; AREAS],
        sizes: [u32; AREAS],
    ) -> Result<(), Error> {
        let mut code = [None; AREAS];
        for area in 0..AREAS {
            let (start, size) = (starts[area], u64::from(sizes[area]));
            let is_code = area == Area::Text as usize || area == Area::InitText as usize;
            if is_code && size != 0 {
                code[area] = Some(Region::new(start, size).ok_or(Error::Address(start))?);
            } else if start != 0 || size != 0 {
                self.keep_apart(locked, start, size)?;
            }
        }
        code.into_iter().flatten().try_for_each(|range| self.claim(locked, range))
    }

    /// Pointers to an area get signed, and the adversary says where it is. A module that took another's
    /// variable for a function would otherwise have any place in any code signed for it.
    fn keep_apart(&self, locked: &Locked, start: u64, size: u64) -> Result<(), Error> {
        // A pointer may be to the end of an area.
        let area = Region::new(start, size + 1).ok_or(Error::Address(start))?;
        let sealed_size = locked.kernel.parts.rodata.end.into();
        let kernel = Region::new(locked.address, sealed_size).ok_or(Error::Address(start))?;
        // With other top bits it would be signed as the address that has the usual ones.
        let is_alias = !locked.pins.is_in_kernels_half(start);
        if is_alias || area.overlaps(kernel) || area.overlaps(self.addresses(locked.address)) {
            return Err(Error::AmongCode(start));
        }
        Ok(())
    }
}
