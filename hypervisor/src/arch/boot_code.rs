//! Leaving the boot-only code behind. `linker/hypervisor.ld` gathers it in front of the resident code.

use aarch64_cpu::asm::barrier::{SY, isb};
use aarch64_cpu::registers::{VBAR_EL2, Writeable};
use xomvisor_memory::{Tables, Tlb};

use super::cache::OwnTlb;
use super::own_memory::between;
use super::vhe;

unsafe extern "C" {
    safe static __start: [u8; 0];
    safe static __resident: [u8; 0];
    safe static vectors: [u8; 0];
    safe static vhe_vectors: [u8; 0];
}

/// Unmaps the header and the boot-only code from `own_map`, for good.
///
/// # Safety
///
/// No other CPU may have started, and the caller must never return to boot-only code.
pub unsafe fn unmap(own_map: &mut Tables) {
    let table = if vhe::is_on() { &vhe_vectors } else { &vectors };
    VBAR_EL2.set(table.as_ptr() as u64);
    isb(SY);
    own_map
        .set(between(&__start, &__resident), None, &OwnTlb)
        .expect("the image is mapped in pages, so no block has to be split");
    OwnTlb.invalidate();
}
