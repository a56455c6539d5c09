//! Which protections this machine and guest can have: for the boot summary and the guest's query.

use xomvisor_abi::call::{Modules, Protection};

use super::state::Guest;

/// When a protection holds.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Holds {
    FromBoot,
    FromLockdown,
    Never(&'static str),
}

fn assess(guest: &Guest, protection: Protection) -> (&'static str, Holds) {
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
    let holds = |protection: &&Protection| match assess(guest, **protection).1 {
        Holds::FromBoot => true,
        Holds::FromLockdown => locked,
        Holds::Never(_) => false,
    };
    Protection::ALL.iter().filter(holds).map(|protection| *protection as u64).sum()
}

/// Logs what is in force, what lockdown will add, and what is missing and why.
pub fn summarise(guest: &Guest) {
    let all = || Protection::ALL.iter().map(|protection| assess(guest, *protection));
    let later = if guest.kernel.is_some() { "from lockdown" } else { "when user space starts" };
    for (label, when) in [("in force", Holds::FromBoot), (later, Holds::FromLockdown)] {
        let names: alloc::vec::Vec<_> =
            all().filter(|(_, holds)| *holds == when).map(|(name, _)| name).collect();
        if !names.is_empty() {
            log::info!("{label}: {}", names.join(", "));
        }
    }
    if guest.kernel.is_none() {
        log::warn!("this kernel's pointer authentication keys are NOT hidden");
    } else {
        summarise_modules(guest);
    }
    for (name, holds) in all() {
        if let Holds::Never(reason) = holds {
            log::warn!("not in force: {name}, because {reason}");
        }
    }
}

fn summarise_modules(guest: &Guest) {
    let (keys, revoked) = (guest.trust.keys.len(), guest.trust.revoked.len());
    let rule = guest.state.lock().memory.modules();
    match rule {
        Modules::Approved => {
            log::info!("modules: approved, by {keys} key(s), with {revoked} revoked")
        }
        Modules::Verify => {
            log::info!("modules: verify, so any that passes the verifier runs with the keys")
        }
        Modules::Deny => log::info!("modules: deny"),
    }
}
