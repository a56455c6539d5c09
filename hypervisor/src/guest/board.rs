//! The machine, as `xomvisor-memory` sees it.

use core::arch::asm;

use xomvisor_memory::{Frame, Hardware, Physical, Ram, Tlb, Virtual};

use super::sme_erratum;
use crate::arch::cache::{self, GuestTlb};
use crate::arch::el1;
use crate::drivers::smmu::Smmus;

pub struct Board {
    pub smmus: Smmus,
}

/// The guest's translations on all CPUs, and in their SME units.
struct Cpus;

impl Tlb for Cpus {
    fn invalidate(&self) {
        GuestTlb.invalidate();
        sme_erratum::complete_accesses();
    }

    fn invalidate_frames(&self, frames: &[Frame]) {
        GuestTlb.invalidate_frames(frames);
        sme_erratum::complete_accesses();
    }
}

/// A `Ram` lies in the guest's RAM, all of which EL2 maps and none of which it has references into. That
/// can start at address 0, where no reference may point, so the accesses are in assembly.
fn word_address(at: Ram) -> u64 {
    at.address().0 & !7
}

impl Hardware for Board {
    fn cpu_tlb(&self) -> &dyn Tlb {
        &Cpus
    }

    fn device_tlb(&self) -> &dyn Tlb {
        &self.smmus
    }

    fn translate(&self, address: Virtual) -> Option<Physical> {
        el1::translate(address)
    }

    fn read(&self, at: Ram) -> u64 {
        let value;
        // SAFETY: the word is mapped and aligned.
        unsafe {
            asm!("ldr {}, [{}]", out(reg) value, in(reg) word_address(at), options(nostack, readonly))
        };
        value
    }

    fn write(&self, at: Ram, value: u64) {
        // Ordered both ways, since it stands in for stores of any ordering.
        // SAFETY: the word is mapped and aligned, and is the guest's.
        unsafe {
            asm!("stlr {}, [{}]", "dsb ish", in(reg) value, in(reg) word_address(at), options(nostack))
        };
    }

    fn flush(&self, page: Ram) {
        cache::flush(page.address().frame().region());
    }

    fn invalidate_instructions(&self) {
        cache::invalidate_instructions();
    }
}
