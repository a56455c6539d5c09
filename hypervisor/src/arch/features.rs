//! What this CPU implements.

use aarch64_cpu::registers::{
    ID_AA64DFR0_EL1, ID_AA64ISAR1_EL1, ID_AA64MMFR0_EL1, ID_AA64MMFR1_EL1, ID_AA64PFR0_EL1,
    ID_AA64PFR1_EL1, Readable,
};
use tock_registers::register_bitfields;
use xomvisor_policy::{hand_over, hidden_features, pauth};

use super::indexed_registers;

// The fields that `aarch64-cpu` lacks.
register_bitfields![u64,
    ID [
        PFR0_EL0 OFFSET(0) NUMBITS(4) [BothStates = 2],
        PFR0_GIC OFFSET(24) NUMBITS(4) [],
        PFR0_CSV2 OFFSET(56) NUMBITS(4) [],
        PFR1_SME OFFSET(24) NUMBITS(4) [],
        PFR1_CSV2_FRAC OFFSET(32) NUMBITS(4) [],
        PFR2_FPMR OFFSET(32) NUMBITS(4) [],
        ISAR1_LS64 OFFSET(60) NUMBITS(4) [],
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
    /// The code for the size of physical addresses, capped at 48 bits.
    pub pa_range: u64,
    /// Pointer authentication, by any algorithm.
    pub pauth: bool,
    /// Its level, which says what a failure does.
    pub pauth_level: u64,
    /// Stage 2 can tell EL1's instruction fetches from EL0's.
    pub xnx: bool,
    /// The level of fine-grained traps, which trap single registers.
    pub fgt: u64,
    /// The interrupt controller's CPU interface is in system registers, as from GICv3.
    pub gic_registers: bool,
    /// The scalable vector and matrix units.
    pub sve: bool,
    pub sme: u64,
    pub sme_fa64: bool,
    /// The level of memory tagging. From 2, tags are stored.
    pub mte: u64,
    /// The instructions that copy and fill memory.
    pub mops: bool,
    /// It has HCRX_EL2, which extends HCR_EL2.
    pub hcx: bool,
    /// Limited ordering regions.
    pub lor: bool,
    /// Activity monitors.
    pub amu: bool,
    /// Partitioning of caches and memory bandwidth.
    pub mpam: bool,
    /// The SCXTNUM registers, which separate branch predictions.
    pub context_numbers: bool,
    /// The mode register for 8-bit floating point.
    pub fpmr: bool,
    /// The level of 64-byte loads and stores to devices.
    pub ls64: u64,
    /// Zero unless it has the architecture's PMU.
    pub pmu: u64,
    /// The version of the statistical profiler.
    pub spe: u64,
    pub trace_buffer: bool,
    /// It announces something that the guest must not see.
    pub needs_hiding: bool,
}

/// The features whose registers firmware traps, as the guest's command line says.
#[derive(Clone, Copy)]
pub struct Untouchable {
    pub mpam: bool,
    pub sve: bool,
    pub sme: bool,
}

impl Features {
    /// Reads this CPU's ID registers. Those that it predates read as zero.
    pub fn read() -> Self {
        let pfr0 = ID_AA64PFR0_EL1.extract();
        let pfr1 = ID_AA64PFR1_EL1.extract();
        let mmfr0 = ID_AA64MMFR0_EL1.extract();
        let mmfr1 = ID_AA64MMFR1_EL1.extract();
        let isar1 = ID_AA64ISAR1_EL1.extract();
        let dfr0 = ID_AA64DFR0_EL1.extract();
        let pfr2 = mrs!("s3_0_c0_c4_2"); // ID_AA64PFR2_EL1
        let isar2 = mrs!("s3_0_c0_c6_2"); // ID_AA64ISAR2_EL1
        let smfr0 = mrs!("s3_0_c0_c4_5"); // ID_AA64SMFR0_EL1
        let pmu = dfr0.read(ID_AA64DFR0_EL1::PMUVer);
        let pauth_level = pauth::level(isar1.get(), isar2);
        Self {
            pa_range: mmfr0.read(ID_AA64MMFR0_EL1::PARange).min(PA_RANGE_48),
            pauth: pauth_level != 0,
            pauth_level,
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
            mpam: hand_over::has_mpam(pfr0.get(), pfr1.get()),
            context_numbers: ID::PFR0_CSV2.read(pfr0.get()) >= 2
                || ID::PFR1_CSV2_FRAC.read(pfr1.get()) >= 2,
            fpmr: ID::PFR2_FPMR.is_set(pfr2),
            ls64: ID::ISAR1_LS64.read(isar1.get()),
            pmu: if pmu == PMU_IMPLEMENTATION_DEFINED { 0 } else { pmu },
            spe: dfr0.read(ID_AA64DFR0_EL1::PMSVer),
            trace_buffer: dfr0.is_set(ID_AA64DFR0_EL1::TraceBuffer),
            needs_hiding: hidden_features::has_any(|id| {
                indexed_registers::read_feature_id(id).unwrap_or(0)
            }),
        }
    }

    /// The same CPU as if it lacked those.
    pub fn without(self, untouchable: Untouchable) -> Self {
        Self {
            mpam: self.mpam && !untouchable.mpam,
            sve: self.sve && !untouchable.sve,
            sme: if untouchable.sme { 0 } else { self.sme },
            ..self
        }
    }

    /// Whether this CPU can give every protection that was promised on `boot`.
    pub fn covers(self, boot: Self) -> bool {
        self.pa_range >= boot.pa_range
            && self.pauth == boot.pauth
            && self.xnx == boot.xnx
            && (self.fgt != 0) == (boot.fgt != 0)
    }
}

/// Whether tasks can run in AArch32 on this CPU. The CPUs of one machine may differ.
pub fn has_aarch32() -> bool {
    ID::PFR0_EL0::BothStates.matches_all(ID_AA64PFR0_EL1.get())
}
