//! The exception that a refused operation becomes in the guest.

use crate::fields::{ESR, PSTATE, PSTATE_EL1_MASKED, SCTLR, is_el0};
use crate::mask;
use crate::trap::Access;

/// The bit that selects TTBR1_EL1.
const UPPER_HALF: u64 = 1 << 55;

/// The kind of exception to deliver.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// An undefined instruction.
    Undefined,
    /// An abort, with the virtual address.
    Abort(Access, u64),
}

/// The state of a CPU that has just taken an exception to EL1.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Entry {
    /// The value for ESR_EL1.
    pub esr: u64,
    /// The offset from VBAR_EL1.
    pub vector: u64,
    /// The handler's PSTATE.
    pub pstate: u64,
}

impl Fault {
    /// Does what the architecture's `AArch64.TakeException` would, from `pstate`.
    pub fn take(self, pstate: u64, sctlr: u64, has_mte: bool) -> Entry {
        // The table has four slots for each origin, and the first is for synchronous exceptions.
        let vector = match PSTATE::M.read_as_enum(pstate) {
            Some(PSTATE::M::Value::EL1t) => 0x000,
            Some(PSTATE::M::Value::EL1h) => 0x200,
            Some(PSTATE::M::Value::EL0t) => 0x400,
            _ => 0x600,
        };
        let kept =
            pstate & mask!(PSTATE::N, PSTATE::Z, PSTATE::C, PSTATE::V, PSTATE::DIT, PSTATE::PAN);
        // SCTLR_EL1 says whether a handler starts with user memory closed (PAN), with stores open to
        // speculation (SSBS), and with even the non-maskable interrupts masked (ALLINT).
        let closes_user_memory = !SCTLR::SPAN.is_set(sctlr);
        let masks_all = (SCTLR::NMI::SET + SCTLR::SPINTMASK::CLEAR).matches_all(sctlr);
        let suspends_tag_checks = has_mte;
        let set = PSTATE::PAN.val(closes_user_memory.into())
            + PSTATE::SSBS.val(SCTLR::DSSBS.read(sctlr))
            + PSTATE::ALLINT.val(masks_all.into())
            + PSTATE::TCO.val(suspends_tag_checks.into());
        Entry {
            esr: self.syndrome(is_el0(pstate)),
            vector,
            pstate: PSTATE_EL1_MASKED | kept | set.value,
        }
    }

    fn syndrome(self, from_el0: bool) -> u64 {
        let Self::Abort(access, address) = self else {
            return (ESR::EC::Unknown + ESR::IL::SET).value;
        };
        let class = match (access, from_el0) {
            (Access::Execute, true) => ESR::EC::InstructionAbortLower,
            (Access::Execute, false) => ESR::EC::InstructionAbortSame,
            (_, true) => ESR::EC::DataAbortLower,
            (_, false) => ESR::EC::DataAbortSame,
        };
        // Linux recovers from a permission fault on a kernel address through its exception table.
        // On a user address it would find nothing wrong with the page and retry for ever.
        let status = if !from_el0 && address & UPPER_HALF != 0 {
            ESR::FSC::PagePermission
        } else {
            ESR::FSC::ExternalAbort
        };
        (class + status + ESR::IL::SET + ESR::WnR.val((access == Access::Write).into())).value
    }
}
