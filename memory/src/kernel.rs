//! Where the parts of a protected kernel are.

use xomvisor_abi::descriptor::{Descriptor, Span};
use xomvisor_policy::sites::Sites;

use crate::{Frame, Physical, Virtual, VirtualRange};

/// A protected kernel in memory, as the loader found it.
#[derive(Clone, Copy, Debug)]
pub struct Kernel {
    /// Where its header is.
    pub base: Physical,
    /// The hypervisor's own copy of its descriptor.
    pub parts: Descriptor,
    /// The hypervisor's own copy of its site table.
    pub sites: Sites<'static>,
}

impl Kernel {
    /// The setter's page.
    pub fn setter(&self) -> Frame {
        (self.base + u64::from(self.parts.setter)).frame()
    }
}

/// A kernel after lockdown, when its virtual addresses can no longer change.
#[derive(Clone, Copy, Debug)]
pub struct SealedKernel {
    /// The kernel.
    pub image: Kernel,
    /// Where its header is mapped.
    pub header: Virtual,
}

impl SealedKernel {
    /// The physical address of a place in its text. `None` for any other address.
    pub fn in_text(&self, address: Virtual) -> Option<Physical> {
        self.in_part(self.image.parts.text, address)
    }

    /// The physical address of a place in its rodata. `None` for any other address.
    pub fn in_rodata(&self, address: Virtual) -> Option<Physical> {
        self.in_part(self.image.parts.rodata, address)
    }

    /// The virtual addresses of one of its parts.
    pub fn addresses(&self, part: Span) -> VirtualRange {
        let start = self.header + u64::from(part.start);
        VirtualRange::new(start, part.range().len() as u64).unwrap_or_default()
    }

    pub(crate) fn in_part(&self, part: Span, address: Virtual) -> Option<Physical> {
        let offset = address.offset_from(self.header);
        if part.holds(offset) { Some(self.image.base + offset) } else { None }
    }
}
