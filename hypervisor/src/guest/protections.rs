//! Which protections this machine and guest can have: for the boot summary and the guest's query.

use aarch64_cpu::registers::{MIDR_EL1, Readable};
use spin::mutex::SpinMutex;
use xomvisor_abi::call::Protection;
use xomvisor_policy::pauth::Warned;

use super::state::Guest;
use crate::arch::cpu;
use crate::arch::features::Features;

/// When a protection holds.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Holds {
    FromBoot,
    FromLockdown,
    Never(&'static str),
}

/// Its name, and when it holds.
pub fn assess(guest: &Guest, protection: Protection) -> (&'static str, Holds) {
    // Each thing that can stand in the way: whether it does, and the reason to give.
    let stock = (guest.kernel.is_none(), "this is a stock kernel");
    let no_pauth = (!guest.features.pauth, "this CPU lacks FEAT_PAuth");
    let no_xnx = (!guest.features.xnx, "this CPU lacks FEAT_XNX");
    let skipped = (guest.settings.skip_lockdown, "test-skip-lockdown is set");
    let no_fgt = (guest.features.fgt == 0, "this CPU lacks FEAT_FGT; the verifier stands in");
    let trusted = (guest.settings.trust_dma, "dma is \"trust\"");
    let (name, when, obstacles): (_, _, &[_]) = match protection {
        Protection::Isolation => ("hypervisor isolation", Holds::FromBoot, &[]),
        Protection::HiddenKeys => ("hidden keys", Holds::FromBoot, &[stock, no_pauth, no_xnx]),
        Protection::RegisterLock => ("register lock", Holds::FromLockdown, &[skipped]),
        Protection::SealedKernel => ("sealed kernel", Holds::FromLockdown, &[stock, skipped]),
        Protection::CheckedCode => ("checked code", Holds::FromLockdown, &[stock, skipped, no_xnx]),
        Protection::DebugLock => ("debug lock", Holds::FromBoot, &[stock]),
        Protection::FineGrainedTraps => ("fine-grained traps", Holds::FromBoot, &[stock, no_fgt]),
        Protection::DmaConfinement => ("DMA confinement", Holds::FromBoot, &[trusted]),
    };
    match obstacles.iter().find(|(applies, _)| *applies) {
        Some((_, reason)) => (name, Holds::Never(reason)),
        None => (name, when),
    }
}

/// The bits of the protections that are in force now.
pub fn in_force(guest: &Guest, locked: bool) -> u64 {
    let mut bits = 0;
    for protection in Protection::ALL {
        let (_, holds) = assess(guest, *protection);
        if holds == Holds::FromBoot || locked && holds == Holds::FromLockdown {
            bits |= *protection as u64;
        }
    }
    bits
}

/// Warns if this CPU lacks FEAT_FPACCOMBINE, unless a line stands for it already. For the boot CPU, this is
/// the last line of the summary.
pub fn warn_of_this_cpu(guest: &Guest, features: Features) {
    static WARNED: SpinMutex<Warned> = SpinMutex::new(Warned::NONE);
    let model = MIDR_EL1.get() as u32;
    if guest.kernel.is_some() && WARNED.lock().is_due(model, features.pauth_level) {
        log::warn!(
            "CPU {} lacks FEAT_FPACCOMBINE, as does each with MIDR {model:#x}: \
            a wrong signature does not always fault at once; see docs/threat-model.md",
            cpu::index()
        );
    }
}
