//! Skipping the code that the verifier need not look at, sixteen instructions at a time.
//!
//! This is the only use of the vector registers, and it is over before they are the guest's. Lockdown and
//! modules get the verifier's own first look, which is slower.

use core::arch::asm;

use aarch64_cpu::registers::{CPTR_EL2, ID_AA64PFR0_EL1, Readable, Writeable};
use xomvisor_guest_loader::sieve::{BLOCK, OP0_BITS, Sieve, TOP_BYTE, WATCHED_CRN};

use crate::arch::vhe;

/// In ID_AA64PFR0_EL1.
const NO_SIMD: u64 = 0xf << 20;

/// The best sieve that this CPU can run.
pub fn prepare() -> Sieve {
    if ID_AA64PFR0_EL1.get() & NO_SIMD == NO_SIMD {
        return |_| 0;
    }
    CPTR_EL2.set(vhe::vector_traps(false, false));
    aarch64_cpu::asm::barrier::isb(aarch64_cpu::asm::barrier::SY);
    harmless_size
}

fn harmless_size(code: &[u8]) -> usize {
    let start = code.as_ptr();
    let blocks = code.len() / BLOCK;
    let left: usize;
    // SAFETY: it reads only whole blocks of `code`, and the table. No compiled code uses a vector register.
    unsafe {
        asm!(
            ".arch_extension simd",
            "ld1 {{v4.16b}}, [{table}]",
            "movi v5.16b, #{TOP_BYTE}",
            "movi v6.16b, #{OP0_BITS}",
            "and v4.16b, v4.16b, v6.16b",
            "cbz {left}, 3f",
            // Each register gets one byte of every instruction.
            "2: ld4 {{v0.16b - v3.16b}}, [{next}], #{BLOCK}",
            "ushr v1.16b, v1.16b, #4",
            "tbl v1.16b, {{v4.16b}}, v1.16b",
            "cmeq v3.16b, v3.16b, v5.16b",
            "and v1.16b, v1.16b, v3.16b",
            "and v1.16b, v1.16b, v2.16b",
            "umaxv b1, v1.16b",
            "fmov {table:w}, s1",
            "cbnz {table:w}, 3f",
            "subs {left}, {left}, #1",
            "b.ne 2b",
            "3:",
            table = inout(reg) WATCHED_CRN.as_ptr() => _,
            next = inout(reg) start => _,
            left = inout(reg) blocks => left,
            TOP_BYTE = const TOP_BYTE,
            OP0_BITS = const OP0_BITS,
            BLOCK = const BLOCK,
            options(nostack, readonly),
        )
    };
    (blocks - left) * BLOCK
}
