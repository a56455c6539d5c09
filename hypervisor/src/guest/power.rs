//! Starting and stopping CPUs and the machine.

use xomvisor_policy::lock::Mmu;

use super::protections;
use super::state::{Cpu, Guest, Power, Start};
use crate::arch::features::Features;
use crate::arch::{cpu, el1, el2, switch};
use crate::drivers::firmware;

/// Where every CPU but the first begins, and where any resumes.
pub extern "C" fn warm_start() -> ! {
    let guest = Guest::get();
    let power = guest.state.lock().cpu().power;
    match power {
        _ if !Features::read().covers(guest.features) => {
            log::error!(
                "CPU {} lacks a feature that protects the boot CPU: it stays off",
                cpu::index()
            );
        }
        Power::Starting(start) | Power::Suspended(start) => run_guest(guest, start, 0),
        Power::Off | Power::On => {
            log::error!("firmware started CPU {} unasked: it stays off", cpu::index())
        }
    }
    cpu_off(guest);
    cpu::park()
}

/// Gives this CPU every protection, and then to the guest. There is no other way in.
pub fn run_guest(guest: &Guest, start: Start, stack_to_wipe: u64) -> ! {
    let features = Features::read().without(guest.untouchable);
    protections::warn_of_this_cpu(guest, features);
    let stage2 = guest.state.lock().memory.map.cpus().into();
    // Without the lock: firmware that has set this CPU up badly traps one of these writes, for good.
    el1::reset(features, start.vectors);
    el2::configure(features, stage2, guest.kernel.is_some());
    *guest.state.lock().cpu() = Cpu { power: Power::On, mmu: el1::mmu() };
    // SAFETY: `configure` has turned stage 2 on, with the tables from which boot removed our memory.
    unsafe { switch::start_guest(start.entry, start.context, stack_to_wipe) }
}

/// Turns this CPU off. Returns only if firmware refuses.
pub fn cpu_off(guest: &Guest) {
    *guest.state.lock().cpu() = Cpu { power: Power::Off, mmu: Mmu::default() };
    firmware::cpu_off();
}

/// Stops the guest on every CPU, ahead of a power-off or reset.
pub fn stop_guest(guest: &Guest) {
    // The other CPUs fault at their next instruction, and wait for this lock for good.
    let mut state = guest.state.lock();
    state.memory.map.revoke();
    core::mem::forget(state);
}

/// Stops the guest and powers the machine off.
pub fn halt(guest: &Guest) -> ! {
    stop_guest(guest);
    firmware::power_off()
}

/// Stops the guest and resets the machine.
pub fn reset(guest: &Guest) -> ! {
    stop_guest(guest);
    firmware::reset()
}
