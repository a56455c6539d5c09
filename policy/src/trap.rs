//! Why the guest exited, decoded from ESR_EL2.

use core::fmt;

use crate::fields::{ESR, ESR_SYSREG};
use crate::sysreg::SysReg;

/// A general-purpose register's number. 31 is XZR.
pub type Gpr = u8;

/// The syndrome of `msr TTBR0_EL1, x0`.
pub const TTBR0_WRITE: u32 = 0x6230_0800;

/// What a faulting access tried to do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// A load.
    Read,
    /// A store or an atomic update.
    Write,
    /// An instruction fetch.
    Execute,
}

impl fmt::Display for Access {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self {
            Self::Read => "read",
            Self::Write => "write",
            Self::Execute => "execution",
        })
    }
}

/// The kind of a stage-2 fault.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    /// The page was not mapped.
    Translation,
    /// Its permissions refused the access.
    Permission,
    /// Anything else.
    Other,
}

/// A stage-2 fault.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Abort {
    /// What the instruction tried to do.
    pub access: Access,
    /// Why it faulted.
    pub cause: Cause,
    /// The fault was on one of the guest's page tables, not on the address itself.
    pub in_walk: bool,
    /// The instruction was cache maintenance.
    pub cache_maintenance: bool,
    /// The register and the bytes moved, if the instruction was a plain load or store of 32 or 64 bits.
    pub transfer: Option<(Gpr, u64)>,
}

/// An exit from the guest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Trap {
    /// HVC, with its immediate.
    Hvc(u16),
    /// SMC, with its immediate.
    Smc(u16),
    /// MRS.
    Read(SysReg, Gpr),
    /// MSR.
    Write(SysReg, Gpr),
    /// A stage-2 fault.
    Abort(Abort),
    /// Anything else, with its exception class.
    Other(u8),
}

impl Abort {
    fn decode(esr: u64, access: Access) -> Self {
        let cause = match ESR::FSC_KIND.read_as_enum(esr) {
            Some(ESR::FSC_KIND::Value::Translation) => Cause::Translation,
            Some(ESR::FSC_KIND::Value::Permission) => Cause::Permission,
            None => Cause::Other,
        };
        let size = 1 << ESR::SAS.read(esr);
        let mut transfer = None;
        // ISV says that the syndrome describes the instruction.
        if ESR::ISV.is_set(esr) && size >= 4 {
            transfer = Some((ESR::SRT.read(esr) as Gpr, size));
        }
        Self {
            access,
            cause,
            in_walk: ESR::S1PTW.is_set(esr),
            cache_maintenance: access != Access::Execute && ESR::CM.is_set(esr),
            transfer,
        }
    }
}

impl Trap {
    /// Decodes a syndrome.
    pub fn decode(esr: u64) -> Self {
        let abort = |access| Self::Abort(Abort::decode(esr, access));
        match ESR::EC.read_as_enum(esr) {
            Some(ESR::EC::Value::Hvc) => Self::Hvc(ESR::IMM16.read(esr) as u16),
            Some(ESR::EC::Value::Smc) => Self::Smc(ESR::IMM16.read(esr) as u16),
            Some(ESR::EC::Value::SystemRegister) => {
                use ESR_SYSREG::{CRM, CRN, OP0, OP1, OP2, READ, RT};
                let [op0, op1, crn, crm, op2] =
                    [OP0, OP1, CRN, CRM, OP2].map(|field| field.read(esr) as u16);
                let register = SysReg::new(op0, op1, crn, crm, op2);
                let gpr = RT.read(esr) as Gpr;
                if READ.is_set(esr) {
                    Self::Read(register, gpr)
                } else {
                    Self::Write(register, gpr)
                }
            }
            Some(ESR::EC::Value::InstructionAbortLower) => abort(Access::Execute),
            Some(ESR::EC::Value::DataAbortLower) if ESR::WnR.is_set(esr) => abort(Access::Write),
            Some(ESR::EC::Value::DataAbortLower) => abort(Access::Read),
            _ => Self::Other(ESR::EC.read(esr) as u8),
        }
    }
}
