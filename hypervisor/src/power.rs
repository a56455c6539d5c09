//! Starting and stopping CPUs and the machine, through the firmware's PSCI.

use smccc::{Smc, psci};
use xomvisor_policy::lock::Mmu;
use zeroize::Zeroize;

use crate::arch::cache;
use crate::arch::features::Features;
use crate::arch::{self, el1, el2, entry};
use crate::guest::{Cpu, Guest};

/// Where the guest wants a CPU to begin, and its x0 there.
#[derive(Clone, Copy)]
pub struct Start {
    pub entry: u64,
    pub context: u64,
    /// VBAR_EL1. A resuming kernel has no copy of it that is safe from the adversary.
    pub vectors: u64,
}

/// A CPU's power state, as far as the hypervisor has taken it.
#[derive(Clone, Copy, Default)]
pub enum Power {
    #[default]
    Off,
    Starting(Start),
    On,
    Suspended(Start),
}

/// Where every CPU but the first begins, and where any resumes.
pub extern "C" fn warm_start() -> ! {
    let guest = Guest::get();
    let power = guest.state.lock().cpu().power;
    match power {
        _ if !Features::read().covers(guest.features) => {
            log::error!(
                "CPU {} lacks a feature that protects the boot CPU: it stays off",
                arch::cpu_index()
            );
        }
        Power::Starting(start) | Power::Suspended(start) => run_guest(guest, start, false),
        Power::Off | Power::On => {
            log::error!("firmware started CPU {} unasked: it stays off", arch::cpu_index())
        }
    }
    cpu_off(guest);
    park()
}

/// Gives this CPU every protection, and then to the guest. There is no other way in.
pub fn run_guest(guest: &Guest, start: Start, wipe_stack: bool) -> ! {
    let features = Features::read();
    let mut state = guest.state.lock();
    el1::reset(features, start.vectors);
    el2::configure(features, state.memory.map.cpus(), guest.kernel.is_some());
    *state.cpu() = Cpu { power: Power::On, mmu: el1::mmu() };
    drop(state);
    // SAFETY: `configure` has turned stage 2 on, with the tables from which boot removed our memory.
    unsafe { entry::start_guest(start.entry, start.context, wipe_stack) }
}

/// Turns this CPU off. Returns only if firmware refuses.
pub fn cpu_off(guest: &Guest) {
    *guest.state.lock().cpu() = Cpu { power: Power::Off, mmu: Mmu::default() };
    let _ = psci::cpu_off::<Smc>();
}

/// Stops the guest on every CPU and wipes its keys, ahead of a power-off or reset.
pub fn stop_guest(guest: &Guest) {
    // The other CPUs fault at their next instruction, and wait for this lock for good.
    let mut state = guest.state.lock();
    state.memory.map.revoke();
    core::mem::forget(state);
    if let Some(setter) = guest.kernel.map(|kernel| kernel.setter()) {
        // SAFETY: the page is mapped RAM, and no CPU can reach it any more.
        unsafe { crate::boot::ram(setter) }.zeroize();
        cache::flush(setter);
        cache::invalidate_instructions();
    }
}

/// Stops the guest and powers the machine off.
pub fn halt(guest: &Guest) -> ! {
    stop_guest(guest);
    firmware_off()
}

/// Stops the guest and resets the machine.
pub fn reset(guest: &Guest) -> ! {
    stop_guest(guest);
    log::logger().flush();
    let _ = psci::system_reset::<Smc>();
    firmware_off()
}

/// Powers the machine off.
pub fn firmware_off() -> ! {
    log::logger().flush();
    let _ = psci::system_off::<Smc>();
    park()
}

/// Stops this CPU.
pub fn park() -> ! {
    loop {
        aarch64_cpu::asm::wfi();
    }
}
