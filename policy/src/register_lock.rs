//! The register lock: which writes to the MMU's registers pass after lockdown.

use crate::fields::{KEY_ENABLES, SCTLR, SCTLR_MMU_OFF, SCTLR_MTE, TCR, TTBR};
use crate::mask;
use crate::sysreg::SysReg;

/// The bits of SCTLR_EL1 that stay writable: those that govern only EL0, tag checking, and the
/// default for speculative store bypass. Linux changes them per task or per CPU.
const SCTLR_FREE: u64 = {
    use SCTLR::*;
    mask!(SA0, CP15BEN, ITD, SED, DZE, UCT, nTWI, nTWE, UCI, MSCEn, BT0, EnTP2, TIDCP)
        | mask!(SCTLR_MTE::TCF0, SCTLR_MTE::TCF, ITFSB, ATA0, ATA, TCSO0, TCSO, DSSBS)
};

/// Hardware updates of the access and dirty flags, which errata disable on some CPUs of a system, and
/// the size of physical addresses, which Linux sets to each CPU's own. A smaller one only adds faults.
const TCR_FREE: u64 = mask!(TCR::HA, TCR::HD, TCR::IPS);

/// TCR_EL1.T0SZ while Linux has its 48-bit identity map in TTBR0_EL1.
const IDMAP_T0SZ: u64 = 16;

/// The bits of TTBR1_EL1 that do not name the table.
pub const TTBR_FREE: u64 = mask!(TTBR::ASID, TTBR::CnP);

/// One CPU's values of the registers that the lock covers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[allow(missing_docs, reason = "the names are the architecture's, less `_EL1`")]
pub struct Mmu {
    pub mair: u64,
    pub amair: u64,
    pub tcr: u64,
    pub ttbr1: u64,
    pub sctlr: u64,
}

impl Mmu {
    /// Whether the lock covers a register.
    pub fn covers(register: SysReg) -> bool {
        Self::default().get(register).is_some()
    }

    /// Each register with its value.
    pub fn values(self) -> [(SysReg, u64); 5] {
        [
            (SysReg::MAIR_EL1, self.mair),
            (SysReg::AMAIR_EL1, self.amair),
            (SysReg::TCR_EL1, self.tcr),
            (SysReg::TTBR1_EL1, self.ttbr1),
            (SysReg::SCTLR_EL1, self.sctlr),
        ]
    }

    /// The value of `register`, if it is one of the five.
    pub fn get(self, register: SysReg) -> Option<u64> {
        let (_, value) = self.values().into_iter().find(|(covered, _)| *covered == register)?;
        Some(value)
    }

    /// The address of the kernel's root table.
    pub const fn root(self) -> u64 {
        self.ttbr1 & !TTBR_FREE
    }

    /// Whether the MMU is on.
    pub fn is_on(self) -> bool {
        SCTLR::M.is_set(self.sctlr)
    }
}

/// What to do with a write.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// Write this value.
    Write(u64),
    /// A CPU that has just started is turning its MMU on: load all of these instead.
    Impose(Mmu),
    /// It is a violation.
    Refuse,
}

/// The values that lockdown fixed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Lock {
    fixed: Mmu,
    stock: bool,
}

impl Lock {
    /// Fixes the values of a CPU, unless it has its MMU or caches off or is big-endian.
    pub fn new(fixed: Mmu) -> Option<Self> {
        let sound = SCTLR::M::SET + SCTLR::C::SET + SCTLR::I::SET + SCTLR::EE::CLEAR;
        if !sound.matches_all(fixed.sctlr) {
            return None;
        }
        Some(Self { fixed, stock: false })
    }

    /// The lock for a stock Linux, whose keys are not hidden. It may also change the key enables,
    /// and use the two root tables that it links just below its own: the empty one, and KPTI's.
    pub fn for_stock_kernel(self) -> Self {
        Self { stock: true, ..self }
    }

    /// The first register in which another CPU is outside the lock. One with its MMU off is still
    /// starting, and gets the lock's values when it turns the MMU on.
    pub fn disagreement(&self, other: Mmu) -> Option<SysReg> {
        if !other.is_on() {
            return None;
        }
        for (register, value) in other.values() {
            if !self.allows(register, value) {
                return Some(register);
            }
        }
        None
    }

    /// Judges a write of `value` to `register` by a CPU whose registers are now `current`.
    ///
    /// A CPU's MMU is off only between its start and its first attempt to turn it on, since no
    /// later write can clear SCTLR_EL1.M. Linux starts a CPU with plain values and adds features
    /// one by one, so such a CPU is given the fixed values instead of being refused.
    pub fn judge(&self, current: Mmu, register: SysReg, value: u64) -> Verdict {
        if current.is_on() {
            return if self.allows(register, value) {
                Verdict::Write(value)
            } else {
                Verdict::Refuse
            };
        }
        if register != SysReg::SCTLR_EL1 {
            return Verdict::Write(value);
        }
        if !SCTLR::M.is_set(value) {
            return Verdict::Write(SCTLR_MMU_OFF);
        }
        Verdict::Impose(Mmu {
            mair: self.nearest(SysReg::MAIR_EL1, current.mair),
            amair: self.nearest(SysReg::AMAIR_EL1, current.amair),
            tcr: self.nearest(SysReg::TCR_EL1, current.tcr),
            ttbr1: self.nearest(SysReg::TTBR1_EL1, current.ttbr1),
            sctlr: self.nearest(SysReg::SCTLR_EL1, value),
        })
    }

    /// Whether a CPU with its MMU on may write `value` to `register`.
    pub fn allows(&self, register: SysReg, value: u64) -> bool {
        self.nearest(register, value) == value
    }

    /// `value`, with the bits that the lock fixes replaced by their fixed values.
    fn nearest(&self, register: SysReg, value: u64) -> u64 {
        let Some(fixed) = self.fixed.get(register) else { return value };
        let free = match register {
            // A stock kernel turns its keys on and off for each task.
            SysReg::SCTLR_EL1 if self.stock => SCTLR_FREE | KEY_ENABLES,
            SysReg::SCTLR_EL1 => SCTLR_FREE,
            SysReg::TCR_EL1 if TCR::T0SZ.read(value) == IDMAP_T0SZ => TCR_FREE | mask!(TCR::T0SZ),
            SysReg::TCR_EL1 => TCR_FREE,
            SysReg::TTBR1_EL1 if self.stock && self.is_spare_root(value) => u64::MAX,
            SysReg::TTBR1_EL1 => TTBR_FREE,
            _ => 0,
        };
        value & free | fixed & !free
    }

    fn is_spare_root(&self, value: u64) -> bool {
        let granule: u64 = match TCR::TG1.read_as_enum(self.fixed.tcr) {
            Some(TCR::TG1::Value::Size16K) => 16 << 10,
            Some(TCR::TG1::Value::Size64K) => 64 << 10,
            _ => 4 << 10,
        };
        let below_root = self.fixed.root().wrapping_sub(value & !TTBR_FREE);
        below_root == granule || below_root == 2 * granule
    }
}

/// Whether a write is Linux's switch to a task with an address space of its own. The first such
/// write marks the start of user space.
pub fn starts_user_space(register: SysReg, value: u64) -> bool {
    register == SysReg::TTBR1_EL1 && TTBR::ASID.read(value) != 0
}
