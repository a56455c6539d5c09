//! The GICv3 redistributors: the part of the interrupt controller that each CPU has to itself.

use xomvisor_memory::Region;
use xomvisor_policy::gic::visible_bits;

use crate::arch::mmio::Mmio;

/// The control page of one.
pub struct Redistributor(pub Mmio);

impl Redistributor {
    /// The one whose page holds `address`.
    ///
    /// # Safety
    ///
    /// The page's kind must be `Page::Redistributor`.
    pub unsafe fn at(address: u64) -> Self {
        // SAFETY: boot gives that kind only to a page that it has mapped.
        Self(unsafe { Mmio::new(Region::page_of(address)) })
    }

    /// What the guest sees of the 64 bits at an aligned offset. Not every register takes a read that wide.
    pub fn read(&self, offset: u64) -> u64 {
        let word = |offset| match visible_bits(offset) {
            0 => 0,
            visible => u64::from(self.0.read::<u32>(offset) & visible),
        };
        word(offset) | word(offset + 4) << 32
    }
}
