//! What this CPU implements.

use aarch64_cpu::registers::{
    ID_AA64DFR0_EL1, ID_AA64ISAR1_EL1, ID_AA64MMFR0_EL1, ID_AA64MMFR1_EL1, ID_AA64PFR0_EL1,
    ID_AA64PFR1_EL1, Readable,
};
use tock_registers::register_bitfields;

// The fields that `aarch64-cpu` lacks.
register_bitfields![u64,
    ID [
        PFR0_GIC OFFSET(24) NUMBITS(4) [],
        PFR0_MPAM OFFSET(40) NUMBITS(4) [],
        PFR1_SME OFFSET(24) NUMBITS(4) [],
        ISAR2_APA3 OFFSET(12) NUMBITS(4) [],
        ISAR2_MOPS OFFSET(16) NUMBITS(4) [],
        MMFR0_FGT OFFSET(56) NUMBITS(4) [],
        MMFR1_HCX OFFSET(40) NUMBITS(4) [],
        SMFR0_FA64 OFFSET(63) NUMBITS(1) [],
    ],
];

/// ID_AA64MMFR0_EL1.PARange for 48 bits, the most that a 4 KiB granule reaches without FEAT_LPA2.
const PA_RANGE_48: u64 = 5;
/// ID_AA64DFR0_EL1.PMUVer for a PMU that is not the architecture's.
const PMU_IMPLEMENTATION_DEFINED: u64 = 0xf;

/// The features that the hypervisor uses or must hand on. Numbers are ID register fields.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Features {
    pub pa_range: u64,
    pub pauth: bool,
    /// Stage 2 can tell EL1's instruction fetches from EL0's.
    pub xnx: bool,
    pub fgt: u64,
    pub gic_registers: bool,
    pub sve: bool,
    pub sme: u64,
    pub sme_fa64: bool,
    pub mte: u64,
    pub mops: bool,
    pub hcx: bool,
    pub lor: bool,
    pub amu: bool,
    pub mpam: bool,
    pub pmu: bool,
    pub spe: u64,
    pub trace_buffer: bool,
    /// It announces something in ID_AA64MMFR3_EL1, which the guest must not see.
    pub mmfr3: bool,
}

impl Features {
    /// Reads this CPU's ID registers. Those that it predates read as zero.
    pub fn read() -> Self {
        let (pfr0, pfr1) = (ID_AA64PFR0_EL1.extract(), ID_AA64PFR1_EL1.extract());
        let (mmfr0, mmfr1) = (ID_AA64MMFR0_EL1.extract(), ID_AA64MMFR1_EL1.extract());
        let (isar1, dfr0) = (ID_AA64ISAR1_EL1.extract(), ID_AA64DFR0_EL1.extract());
        let (isar2, smfr0, mmfr3) =
            (mrs!("s3_0_c0_c6_2"), mrs!("s3_0_c0_c4_5"), mrs!("s3_0_c0_c7_3"));
        Self {
            pa_range: mmfr0.read(ID_AA64MMFR0_EL1::PARange).min(PA_RANGE_48),
            pauth: isar1.is_set(ID_AA64ISAR1_EL1::APA)
                || isar1.is_set(ID_AA64ISAR1_EL1::API)
                || ID::ISAR2_APA3.is_set(isar2),
            xnx: mmfr1.is_set(ID_AA64MMFR1_EL1::XNX),
            fgt: ID::MMFR0_FGT.read(mmfr0.get()),
            gic_registers: ID::PFR0_GIC.is_set(pfr0.get()),
            sve: pfr0.is_set(ID_AA64PFR0_EL1::SVE),
            sme: ID::PFR1_SME.read(pfr1.get()),
            sme_fa64: ID::SMFR0_FA64.is_set(smfr0),
            mte: pfr1.read(ID_AA64PFR1_EL1::MTE),
            mops: ID::ISAR2_MOPS.is_set(isar2),
            hcx: ID::MMFR1_HCX.is_set(mmfr1.get()),
            lor: mmfr1.is_set(ID_AA64MMFR1_EL1::LO),
            amu: pfr0.is_set(ID_AA64PFR0_EL1::AMU),
            mpam: ID::PFR0_MPAM.is_set(pfr0.get()),
            pmu: !matches!(dfr0.read(ID_AA64DFR0_EL1::PMUVer), 0 | PMU_IMPLEMENTATION_DEFINED),
            spe: dfr0.read(ID_AA64DFR0_EL1::PMSVer),
            trace_buffer: dfr0.is_set(ID_AA64DFR0_EL1::TraceBuffer),
            mmfr3: mmfr3 != 0,
        }
    }

    /// How many address bits stage 2 translates. With 42 physical bits a walk may not start at
    /// level 0, so it makes do with the 40 that two level 1 tables cover.
    pub fn ipa_bits(self) -> u8 {
        [32, 36, 40, 40, 44, 48][self.pa_range as usize]
    }

    /// Whether this CPU can give every protection that was promised on `boot`.
    pub fn covers(self, boot: Self) -> bool {
        self.pa_range >= boot.pa_range
            && self.pauth == boot.pauth
            && self.xnx == boot.xnx
            && (self.fgt != 0) == (boot.fgt != 0)
    }
}
