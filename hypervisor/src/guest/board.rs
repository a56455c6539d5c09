//! The machine, as `xomvisor-memory` sees it.

use core::sync::atomic::{AtomicU64, Ordering};

use aarch64_cpu::asm::barrier::{ISH, dsb};
use xomvisor_memory::{Hardware, Ram, Region, Tlb};

use crate::arch::cache::{self, GuestTlb};
use crate::arch::el1;
use crate::drivers::smmu::Smmu;

pub struct Board {
    pub smmu: Option<Smmu>,
}

fn word(at: Ram) -> &'static AtomicU64 {
    // SAFETY: a `Ram` lies in the guest's RAM, all of which EL2 maps and none of which it has
    // references into. The address is aligned here.
    unsafe { AtomicU64::from_ptr((at.address() & !7) as *mut u64) }
}

impl Hardware for Board {
    fn cpu_tlb(&self) -> &dyn Tlb {
        &GuestTlb
    }

    fn device_tlb(&self) -> &dyn Tlb {
        self.smmu.as_ref().map_or(&(), |smmu| smmu)
    }

    fn translate(&self, address: u64) -> Option<u64> {
        el1::translate(address)
    }

    fn read(&self, at: Ram) -> u64 {
        word(at).load(Ordering::Relaxed)
    }

    fn write(&self, at: Ram, value: u64) {
        // Ordered both ways, since it stands in for stores of any ordering.
        word(at).store(value, Ordering::Release);
        dsb(ISH);
    }

    fn flush(&self, page: Ram) {
        cache::flush(Region::page_of(page.address()));
    }

    fn invalidate_instructions(&self) {
        cache::invalidate_instructions();
    }
}
