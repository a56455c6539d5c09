//! The flaws of hardware that the hypervisor has to know by name.

use tock_registers::register_bitfields;

register_bitfields![u64,
    MIDR [
        REVISION OFFSET(0) NUMBITS(4) [],
        PART OFFSET(4) NUMBITS(12) [C1Pro = 0xd8b],
        VARIANT OFFSET(20) NUMBITS(4) [],
        IMPLEMENTER OFFSET(24) NUMBITS(8) [Arm = 0x41],
    ],
    REVIDR [FIXED_4193714 0],
];

/// The call with which firmware completes the accesses of every SME unit, for erratum 4193714.
pub const COMPLETE_SME_ACCESSES: u32 = 0x8100_0010;

/// Whether a CPU has C1-Pro's erratum 4193714: it says that an invalidation of its TLB is complete while its
/// SME unit can still use the old translation.
pub fn acknowledges_early(midr: u64, revidr: u64) -> bool {
    if !(MIDR::IMPLEMENTER::Arm + MIDR::PART::C1Pro).matches_all(midr) {
        return false;
    }
    let version = (MIDR::VARIANT.read(midr), MIDR::REVISION.read(midr));
    version < (1, 2) || version == (1, 2) && !REVIDR::FIXED_4193714.is_set(revidr)
}

/// What an ITS lacks, as far as its GITS_IIDR shows. It must not be used then.
pub fn its_lack(iidr: u32) -> Option<&'static str> {
    const REVISION: u32 = 0xf000;
    const THUNDERX: u32 = 0xa100_034c;
    const QDF2400: u32 = 0x0000_1070;
    if iidr & !REVISION == THUNDERX {
        Some("a fix for Cavium's errata 22375 and 23144")
    } else if iidr == QDF2400 {
        // Its entries are larger than it says, so it would write beyond each ITT.
        Some("a fix for Qualcomm's erratum 0065")
    } else {
        None
    }
}
