//! The lock on the guest's state. It is fair, so that no CPU of the guest can keep another waiting at EL2,
//! and watched, so that a CPU that dies with it does not stop the others in silence.

use core::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use spin::RelaxStrategy;
use spin::mutex::{TicketMutex, TicketMutexGuard};

use crate::arch::cpu;
use crate::drivers::firmware;

/// Far longer than the largest hypercall takes, even under emulation.
const LIMIT_SECONDS: u64 = 30;

/// How often the lock has been taken, and by which CPU last. There is one such lock.
pub static TURNS: AtomicU64 = AtomicU64::new(0);
static HOLDER: AtomicUsize = AtomicUsize::new(0);

pub struct Watched<T>(TicketMutex<T, Watch>);

impl<T> Watched<T> {
    pub fn new(value: T) -> Self {
        Self(TicketMutex::new(value))
    }

    pub fn lock(&self) -> TicketMutexGuard<'_, T, Watch> {
        let guard = self.0.lock();
        HOLDER.store(cpu::index(), Relaxed);
        TURNS.store(TURNS.load(Relaxed).wrapping_add(1), Relaxed);
        guard
    }
}

/// What a CPU does between two looks at the lock.
pub struct Watch;

impl RelaxStrategy for Watch {
    fn relax() {
        let ([seen, since], turn, now) =
            (&cpu::local().sighting, TURNS.load(Relaxed), cpu::seconds());
        if seen.load(Relaxed) != turn {
            seen.store(turn, Relaxed);
            since.store(now, Relaxed);
        } else if now.wrapping_sub(since.load(Relaxed)) > LIMIT_SECONDS {
            // What it was changing is half done, so nothing can go on.
            log::error!(
                "halting, because CPU {} has stopped inside xomvisor",
                HOLDER.load(Relaxed)
            );
            firmware::power_off();
        }
        // The architecture's hint for a lock, so that a CPU that shares its core lets the holder run.
        // SAFETY: it is only a hint.
        unsafe { core::arch::asm!("yield", options(nomem, nostack)) };
    }
}
