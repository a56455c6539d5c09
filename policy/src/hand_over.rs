//! The controls at EL2 that hand the guest some features which no QEMU has.

use tock_registers::register_bitfields;

register_bitfields![u64,
    ID [PFR0_MPAM OFFSET(40) NUMBITS(4) [], PFR1_MPAM_FRAC OFFSET(16) NUMBITS(4) []],
    MPAM2 [EnMPAMSM 50],
    PMSIDR [FDS 7],
    DEBUG_FGT2 [nPMICNTR_EL0 2, nPMICFILTR_EL0 3, nPMUACR_EL1 4, nPMSDSFR_EL1 19, nPMZR_EL0 21],
];

/// ID_AA64DFR0_EL1.PMUVer for FEAT_PMUv3p9.
const PMU_V3P9: u64 = 9;

/// Whether a CPU has MPAM, given ID_AA64PFR0_EL1 and ID_AA64PFR1_EL1. Version 0.1 shows only in the second.
pub fn has_mpam(pfr0: u64, pfr1: u64) -> bool {
    ID::PFR0_MPAM.is_set(pfr0) || ID::PFR1_MPAM_FRAC.is_set(pfr1)
}

/// MPAM2_EL2: the default partition, and no trap. SME has a register of its own, which traps unless enabled.
pub fn mpam_control(has_sme: bool) -> u64 {
    MPAM2::EnMPAMSM.val(has_sme.into()).value
}

/// HDFGRTR2_EL2 and HDFGWTR2_EL2, in which a bit that is clear traps. `pmu` is the PMU's version, and
/// `profiler` is PMSIDR_EL1, or zero if the guest gets no profiler.
pub fn second_debug_traps(pmu: u64, profiler: u64) -> [u64; 2] {
    use DEBUG_FGT2::{nPMICFILTR_EL0, nPMICNTR_EL0, nPMSDSFR_EL1, nPMUACR_EL1, nPMZR_EL0};
    let mut readable = nPMSDSFR_EL1.val(PMSIDR::FDS.read(profiler));
    let mut only_writable = nPMZR_EL0.val(0);
    if pmu >= PMU_V3P9 {
        readable += nPMICNTR_EL0.val(1) + nPMICFILTR_EL0.val(1) + nPMUACR_EL1.val(1);
        only_writable = nPMZR_EL0.val(1);
    }
    [readable.value, (readable + only_writable).value]
}
