//! The CPU's features that the guest is not shown, because it could not use them.

use tock_registers::fields::Field;
use tock_registers::register_bitfields;

use crate::sysreg::SysReg;

register_bitfields![u64,
    ID [
        PFR1_GCS OFFSET(44) NUMBITS(4) [],
        PFR1_THE OFFSET(48) NUMBITS(4) [],
        PFR1_DF2 OFFSET(56) NUMBITS(4) [],
        PFR1_PFAR OFFSET(60) NUMBITS(4) [],
        PFR2_GCIE OFFSET(12) NUMBITS(4) [],
        DFR0_DEBUGVER OFFSET(0) NUMBITS(4) [],
        DFR0_PMSS OFFSET(16) NUMBITS(4) [],
        DFR0_SEBEP OFFSET(24) NUMBITS(4) [],
        DFR0_BRBE OFFSET(52) NUMBITS(4) [],
        /// The counts of breakpoints and watchpoints, where there are more than 16.
        DFR1_COMPARATORS OFFSET(8) NUMBITS(24) [],
        DFR1_SPMU OFFSET(32) NUMBITS(4) [],
        DFR1_ITE OFFSET(44) NUMBITS(4) [],
        DFR1_EBEP OFFSET(48) NUMBITS(4) [],
        ISAR1_LS64 OFFSET(60) NUMBITS(4) [],
        ISAR2_SYSREG_128 OFFSET(32) NUMBITS(4) [],
        ISAR2_SYSINSTR_128 OFFSET(36) NUMBITS(4) [],
        MMFR1_HAFDBS OFFSET(0) NUMBITS(4) [],
        MMFR3_ALL OFFSET(0) NUMBITS(64) [],
        MMFR4_POPS OFFSET(0) NUMBITS(4) [],
        MMFR4_ASID2 OFFSET(8) NUMBITS(4) [],
        MMFR4_SRMASK OFFSET(44) NUMBITS(4) [],
    ],
];

/// A field of a feature register, and the highest level that the guest sees there.
type Limit = (SysReg, Field<u64, ID::Register>, u64);

const LIMITS: &[Limit] = &[
    // Permission indirection, and other ways to reinterpret page tables. The lock does not cover their
    // controls, among which are TCR2_EL1 and SCTLR2_EL1.
    (SysReg::ID_AA64MMFR3_EL1, ID::MMFR3_ALL, 0),
    (SysReg::ID_AA64PFR1_EL1, ID::PFR1_GCS, 0),
    (SysReg::ID_AA64PFR1_EL1, ID::PFR1_THE, 0),
    (SysReg::ID_AA64ISAR2_EL1, ID::ISAR2_SYSREG_128, 0),
    (SysReg::ID_AA64ISAR2_EL1, ID::ISAR2_SYSINSTR_128, 0),
    // One of those two registers turns each of these on. The level after FEAT_HAFDBS is FEAT_HAFT.
    (SysReg::ID_AA64MMFR1_EL1, ID::MMFR1_HAFDBS, 2),
    (SysReg::ID_AA64MMFR4_EL1, ID::MMFR4_ASID2, 0),
    (SysReg::ID_AA64PFR1_EL1, ID::PFR1_DF2, 0),
    // The registers and instructions of the rest stay trapped.
    (SysReg::ID_AA64PFR1_EL1, ID::PFR1_PFAR, 0),
    (SysReg::ID_AA64PFR2_EL1, ID::PFR2_GCIE, 0),
    // FEAT_Debugv8p8. The next level has MDSELR_EL1, which selects the further comparators.
    (SysReg::ID_AA64DFR0_EL1, ID::DFR0_DEBUGVER, 10),
    (SysReg::ID_AA64DFR1_EL1, ID::DFR1_COMPARATORS, 0),
    (SysReg::ID_AA64DFR0_EL1, ID::DFR0_PMSS, 0),
    (SysReg::ID_AA64DFR0_EL1, ID::DFR0_SEBEP, 0),
    (SysReg::ID_AA64DFR0_EL1, ID::DFR0_BRBE, 0),
    (SysReg::ID_AA64DFR1_EL1, ID::DFR1_SPMU, 0),
    (SysReg::ID_AA64DFR1_EL1, ID::DFR1_ITE, 0),
    (SysReg::ID_AA64DFR1_EL1, ID::DFR1_EBEP, 0),
    // FEAT_LS64_V. The next level has ACCDATA_EL1.
    (SysReg::ID_AA64ISAR1_EL1, ID::ISAR1_LS64, 2),
    (SysReg::ID_AA64MMFR4_EL1, ID::MMFR4_POPS, 0),
    (SysReg::ID_AA64MMFR4_EL1, ID::MMFR4_SRMASK, 0),
];

/// What the guest sees of a register whose value is `real`.
pub fn visible(register: SysReg, real: u64) -> u64 {
    let mut value = real;
    for (owner, field, highest) in LIMITS {
        if *owner == register && field.read(real) > *highest {
            value = field.val(*highest).modify(value);
        }
    }
    value
}

/// Whether a CPU has anything to hide. `read` gives its feature registers.
pub fn has_any(read: impl Fn(SysReg) -> u64) -> bool {
    LIMITS.iter().any(|(register, field, highest)| field.read(read(*register)) > *highest)
}
