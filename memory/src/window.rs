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

use crate::{Error, Virtual, VirtualRange};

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

    /// Its addresses, beside a kernel whose header is at `header`. It has none if they would wrap.
    pub fn addresses(&self, header: Virtual) -> VirtualRange {
        let Some(start) = header.0.checked_add_signed(self.window.start.into()) else {
            return VirtualRange::default();
        };
        let whole_pages = self.window.size() / PAGE_SIZE * PAGE_SIZE;
        VirtualRange::new(Virtual(start), whole_pages).unwrap_or_default()
    }

    /// Uses up the pages of `code`, whatever becomes of it, or else changes nothing. The page after them
    /// goes too, since a call in the last word has its return address there.
    pub fn claim(&mut self, header: Virtual, code: VirtualRange) -> Result<(), Error> {
        let window = self.addresses(header);
        if !window.contains(code) || window.end().offset_from(code.end()) < PAGE_SIZE {
            return Err(Error::OutsideWindow(code.start()));
        }
        let first = code.start().offset_from(window.start()) / PAGE_SIZE;
        let last = code.end().offset_from(window.start()) / PAGE_SIZE;
        if (first..=last).any(|page| self.is_used(page)) {
            return Err(Error::UsedBefore(code.start()));
        }
        for page in first..=last {
            self.used[(page / WORD_BITS) as usize] |= 1 << (page % WORD_BITS);
        }
        Ok(())
    }

    fn is_used(&self, page: u64) -> bool {
        self.used[(page / WORD_BITS) as usize] & 1 << (page % WORD_BITS) != 0
    }
}
