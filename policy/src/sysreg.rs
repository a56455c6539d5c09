//! System registers, by encoding.

use core::fmt;

/// A register's op0, op1, CRn, CRm and op2, packed as they are in MRS and MSR.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SysReg(pub u16);

macro_rules! registers {
    ($($name:ident = $op0:literal, $op1:literal, $crn:literal, $crm:literal, $op2:literal;)*) => {
        #[allow(missing_docs, reason = "the names are the architecture's")]
        impl SysReg {
            $(pub const $name: Self = Self::new($op0, $op1, $crn, $crm, $op2);)*
            const NAMES: &[(Self, &str)] = &[$((Self::$name, stringify!($name)),)*];
        }
    };
}

registers! {
    MDCCINT_EL1 = 2, 0, 0, 2, 0;
    MDSCR_EL1 = 2, 0, 0, 2, 2;
    MDSELR_EL1 = 2, 0, 0, 4, 2;
    MDSTEPOP_EL1 = 2, 0, 0, 5, 2;
    OSECCR_EL1 = 2, 0, 0, 6, 2;
    OSLAR_EL1 = 2, 0, 1, 0, 4;
    OSDLR_EL1 = 2, 0, 1, 3, 4;
    DBGPRCR_EL1 = 2, 0, 1, 4, 4;
    ID_AA64PFR1_EL1 = 3, 0, 0, 4, 1;
    ID_AA64PFR2_EL1 = 3, 0, 0, 4, 2;
    ID_AA64DFR0_EL1 = 3, 0, 0, 5, 0;
    ID_AA64DFR1_EL1 = 3, 0, 0, 5, 1;
    ID_AA64ISAR1_EL1 = 3, 0, 0, 6, 1;
    ID_AA64ISAR2_EL1 = 3, 0, 0, 6, 2;
    ID_AA64MMFR1_EL1 = 3, 0, 0, 7, 1;
    ID_AA64MMFR3_EL1 = 3, 0, 0, 7, 3;
    ID_AA64MMFR4_EL1 = 3, 0, 0, 7, 4;
    SCTLR_EL1 = 3, 0, 1, 0, 0;
    ACTLR_EL1 = 3, 0, 1, 0, 1;
    TTBR0_EL1 = 3, 0, 2, 0, 0;
    TTBR1_EL1 = 3, 0, 2, 0, 1;
    TCR_EL1 = 3, 0, 2, 0, 2;
    AFSR0_EL1 = 3, 0, 5, 1, 0;
    AFSR1_EL1 = 3, 0, 5, 1, 1;
    ESR_EL1 = 3, 0, 5, 2, 0;
    FAR_EL1 = 3, 0, 6, 0, 0;
    MAIR_EL1 = 3, 0, 10, 2, 0;
    AMAIR_EL1 = 3, 0, 10, 3, 0;
    VBAR_EL1 = 3, 0, 12, 0, 0;
    CONTEXTIDR_EL1 = 3, 0, 13, 0, 1;
}

impl SysReg {
    /// The register with this encoding.
    pub const fn new(op0: u16, op1: u16, crn: u16, crm: u16, op2: u16) -> Self {
        Self(op0 << 14 | op1 << 11 | crn << 7 | crm << 3 | op2)
    }

    /// Its op0, op1, CRn, CRm and op2.
    pub const fn parts(self) -> [u16; 5] {
        [self.0 >> 14, self.0 >> 11 & 7, self.0 >> 7 & 15, self.0 >> 3 & 15, self.0 & 7]
    }

    /// If it is half of a pointer authentication key: the key's name, and whether it is the high half.
    pub fn key_half(self) -> Option<(&'static str, bool)> {
        let [3, 0, 2, crm @ 1..=3, op2 @ 0..=3] = self.parts() else { return None };
        let key = ["IA", "IB", "DA", "DB", "GA"].get(usize::from((crm - 1) * 2 + op2 / 2))?;
        Some((key, op2 % 2 == 1))
    }

    /// If it belongs to a breakpoint or watchpoint: the comparator's number, and 0 to 3 for
    /// DBGBVR, DBGBCR, DBGWVR and DBGWCR.
    pub const fn comparator(self) -> Option<(u16, u16)> {
        match self.parts() {
            [2, 0, 0, number, op2 @ 4..=7] => Some((number, op2 - 4)),
            _ => None,
        }
    }

    /// Whether it is in the space that the architecture leaves to each CPU's maker: of registers if op0
    /// is 3, and of operations if it is 1. Some of those read caches, or change how memory behaves.
    pub const fn is_implementation_defined(self) -> bool {
        matches!(self.parts(), [1 | 3, _, 11 | 15, _, _])
    }

    /// Whether it is one of the feature registers that HCR_EL2.TID3 traps.
    pub const fn is_feature_id(self) -> bool {
        matches!(self.parts(), [3, 0, 0, 1..=7, _])
    }
}

impl fmt::Display for SysReg {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let [op0, op1, crn, crm, op2] = self.parts();
        if let Some((key, high)) = self.key_half() {
            return write!(f, "AP{key}Key{}_EL1", if high { "Hi" } else { "Lo" });
        }
        if let Some((number, kind)) = self.comparator() {
            return write!(f, "DBG{}{number}_EL1", ["BVR", "BCR", "WVR", "WCR"][usize::from(kind)]);
        }
        match Self::NAMES.iter().find(|(register, _)| register == self) {
            Some((_, name)) => f.write_str(name),
            None => write!(f, "S{op0}_{op1}_C{crn}_C{crm}_{op2}"),
        }
    }
}
