//! Cache and TLB maintenance. QEMU needs little of it; hardware needs all of it.

use core::arch::asm;

use aarch64_cpu::asm::barrier::{ISH, ISHST, SY, dsb};
use tock_registers::register_bitfields;
use xomvisor_abi::PAGE_SIZE;
use xomvisor_memory::{Frame, Region, Tlb};

register_bitfields![u64, CTR [DminLine OFFSET(16) NUMBITS(4) []]];

/// Writes `region` back to memory and drops it from the data caches, so that every observer sees
/// the same bytes whatever attributes it uses.
pub fn flush(region: Region) {
    // The field is the log2 of the smallest line, in words.
    let line = 4 << CTR::DminLine.read(mrs!("ctr_el0"));
    let mut address = region.start() / line * line;
    while address < region.end() {
        // Sixteen lines at a time, while there are that many.
        // SAFETY: cleaning a line does not change what memory holds. The lines are all in the region.
        unsafe {
            if region.end() - address > 15 * line {
                asm!(".rept 16", "dc civac, {0}", "add {0}, {0}, {1}", ".endr", inout(reg) address, in(reg) line);
            } else {
                asm!("dc civac, {0}", "add {0}, {0}, {1}", inout(reg) address, in(reg) line);
            }
        }
    }
    dsb(SY);
}

/// Makes every CPU fetch instructions from memory again.
pub fn invalidate_instructions() {
    // SAFETY: discarding cached instructions changes no memory.
    unsafe { asm!("ic ialluis", "dsb ish", "isb", options(nostack)) };
}

/// Discards this CPU's translations for the guest, of both stages.
pub fn invalidate_local_guest_tlb() {
    // SAFETY: discarding cached translations changes no memory.
    unsafe { asm!("isb", "tlbi vmalls12e1", "dsb nsh", "isb", options(nostack)) };
}

/// Runs a TLBI that reaches every CPU, and waits until none is using a translation that it has discarded.
///
/// On most recent cores another CPU's access by an old translation can still be under way after the first
/// DSB (CVE-2025-10263), and could land in a page that has since been verified. A second broadcast of any
/// kind, with its own DSB, completes it.
macro_rules! broadcast {
    ($tlbi:literal) => {
        // SAFETY: discarding cached translations changes no memory.
        unsafe { asm!($tlbi, "dsb ish", "tlbi vale2is, xzr", "dsb ish", "isb", options(nostack)) }
    };
}

/// The guest's translations on all CPUs. An entry may combine both stages, and cannot then be found by its
/// physical address. So whatever has changed, all entries that involve stage 1 are discarded.
pub struct GuestTlb;

impl Tlb for GuestTlb {
    fn invalidate(&self) {
        dsb(ISHST);
        broadcast!("tlbi vmalls12e1is");
    }

    fn invalidate_frames(&self, frames: &[Frame]) {
        dsb(ISHST);
        for frame in frames {
            let page_number = frame.start().0 / PAGE_SIZE;
            // SAFETY: discarding cached translations changes no memory.
            unsafe { asm!("tlbi ipas2e1is, {}", in(reg) page_number, options(nostack)) };
        }
        // Stage 2's own entries must be gone first, or a walk could combine one with stage 1 again.
        dsb(ISH);
        broadcast!("tlbi vmalle1is");
    }
}

/// The boot CPU's translations for EL2, while no other CPU has started.
pub struct OwnTlb;

impl Tlb for OwnTlb {
    fn invalidate(&self) {
        // SAFETY: discarding cached translations changes no memory.
        unsafe { asm!("dsb ishst", "tlbi alle2", "dsb ish", "isb", options(nostack)) };
    }
}
