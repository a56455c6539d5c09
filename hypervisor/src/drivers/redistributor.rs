//! The GICv3 redistributors: the part of the interrupt controller that each CPU has to itself.

use xomvisor_memory::Frame;
use xomvisor_policy::lpi_tables::visible_bits;

use crate::arch::mmio::Mmio;

/// The control page of one.
pub struct Redistributor {
    pub registers: Mmio,
}

impl Redistributor {
    /// # Safety
    ///
    /// The page's kind must be `PageKind::Redistributor`.
    pub unsafe fn at(page: Frame) -> Self {
        // SAFETY: boot gives that kind only to a page that it has mapped.
        Self { registers: unsafe { Mmio::new(page.region()) } }
    }

    /// What the guest sees of the 64 bits at an aligned offset. Not every register takes a read that wide.
    pub fn read(&self, offset: u64) -> u64 {
        u64::from(self.read_half(offset)) | u64::from(self.read_half(offset + 4)) << 32
    }

    fn read_half(&self, offset: u64) -> u32 {
        match visible_bits(offset) {
            0 => 0,
            visible => self.registers.read::<u32>(offset) & visible,
        }
    }
}
