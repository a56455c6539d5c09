//! What a link works on: the guest's memory, and the kernel that the module is linked to.

use xomvisor_abi::call::Cause;
use xomvisor_abi::descriptor::Span;
use xomvisor_memory::{Hardware, SealedCode, Virtual};

use crate::Error;

/// What the kernel offers its modules. Places are offsets from the start of its Image.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Linkage {
    /// Its `struct kernel_symbol`s.
    pub exports: Span,
    /// Whether their three fields are 32-bit distances, and not addresses.
    pub is_relative: bool,
    /// The bits that say which capabilities the CPUs have.
    pub capabilities: u32,
}

pub(crate) struct Context<'a, H> {
    pub code: SealedCode<'a, H>,
    pub linkage: Linkage,
}

impl<H: Hardware> Context<'_, H> {
    /// Copies a 64-bit word from memory that the guest can still change.
    pub fn copy_word(&self, address: Virtual) -> Result<u64, Error> {
        let mut words = [0];
        self.code.pages.ram().copy_in(address, &mut words)?;
        Ok(words[0])
    }

    /// The aligned 32 bits that hold `address`, among the constants of the kernel or of a module.
    pub fn constant(&self, address: Virtual) -> Result<u32, Error> {
        match self.code.registry.kernel().in_rodata(address) {
            Some(physical) => Ok(self.code.pages.ram().read_u32(physical)?),
            None => Ok(self.code.pages.read_constant(address).ok_or(Cause::Import)?),
        }
    }

    /// Changes the aligned 32 bits that hold `address`, in one of the module's protected pages. `change`
    /// gives `None` if its value does not fit.
    pub fn edit(
        &self,
        address: Virtual,
        change: impl FnOnce(u32) -> Option<u32>,
    ) -> Result<(), Error> {
        let pages = &self.code.pages;
        let old = pages.ram().read_u32(pages.physical(address)?)?;
        let new = change(old).ok_or(Cause::Reach)?;
        Ok(pages.write_constant(address, new)?)
    }
}
