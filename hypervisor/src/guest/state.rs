//! Everything that the hypervisor remembers about its guest.

use alloc::vec::Vec;
use core::sync::atomic::{AtomicU64, Ordering};

use spin::Once;
use xomvisor_abi::MAX_CPUS;
use xomvisor_memory::approval::Trust;
use xomvisor_memory::{GuestMemory, Kernel, Linkage, Map};
use xomvisor_policy::lock::{Lock, Mmu};
use xomvisor_policy::rate::RateLimit;
use xomvisor_policy::settings::Settings;
use xomvisor_policy::workarounds::Workarounds;

use super::board::Board;
use super::watched::Watched;
use crate::arch::cpu;
use crate::arch::features::{Features, Untouchable};
use crate::drivers::firmware;

/// The one guest.
pub static GUEST: Once<Guest> = Once::new();

/// What boot settled, and the state that changes afterwards.
pub struct Guest {
    pub settings: Settings,
    /// The boot CPU's features.
    pub features: Features,
    pub untouchable: Untouchable,
    pub workarounds: Workarounds,
    /// Each CPU's affinity value.
    pub affinities: Vec<u64>,
    /// `None` for a stock kernel.
    pub kernel: Option<Kernel>,
    /// Who can approve a module. Nobody, unless approval is required.
    pub trust: Trust,
    /// Set by lockdown, while it holds `state`.
    pub lock: Once<Lock>,
    pub state: Watched<State>,
    pub counters: [Counters; MAX_CPUS],
}

/// What traps change.
pub struct State {
    pub memory: GuestMemory<Board>,
    pub cpus: [Cpu; MAX_CPUS],
    pub log_limit: RateLimit,
    /// Pointer authentication failures. Nothing lowers it.
    pub auth_failures: u32,
}

/// What the hypervisor knows of one CPU.
#[derive(Clone, Copy, Default)]
pub struct Cpu {
    pub power: Power,
    /// A copy of its registers, for another CPU's lockdown to check.
    pub mmu: Mmu,
}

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

/// One CPU's counts, in a cache line of their own.
#[derive(Default)]
#[repr(align(64))]
pub struct Counters {
    pub violations: Counter,
    pub calls: Counter,
    pub registers: Counter,
    pub aborts: Counter,
    pub user_keys: Counter,
}

/// A count that only its own CPU increases.
#[derive(Default)]
pub struct Counter(AtomicU64);

impl Counter {
    pub fn increment(&self) {
        self.0.store(self.0.load(Ordering::Relaxed).wrapping_add(1), Ordering::Relaxed);
    }
}

impl Guest {
    pub fn new(
        settings: Settings,
        features: Features,
        untouchable: Untouchable,
        affinities: Vec<u64>,
        kernel: Option<Kernel>,
        map: Map<Board>,
    ) -> Self {
        let state = State {
            memory: GuestMemory::new(map),
            cpus: Default::default(),
            log_limit: RateLimit::new(),
            auth_failures: 0,
        };
        Self {
            settings,
            features,
            untouchable,
            workarounds: Workarounds::discover(firmware::discover),
            affinities,
            kernel,
            trust: Trust::default(),
            lock: Once::new(),
            state: Watched::new(state),
            counters: Default::default(),
        }
    }

    /// Settles which modules may load.
    pub fn admitting(mut self, approval: Option<(Trust, Linkage)>) -> Self {
        let mut state = self.state.lock();
        if let Some((trust, linkage)) = approval {
            state.memory.require_approval(linkage);
            self.trust = trust;
        }
        if self.settings.deny_modules {
            state.memory.close_modules();
        }
        drop(state);
        self
    }

    /// The guest, once boot has made it. No trap or other CPU runs before that.
    pub fn get() -> &'static Self {
        GUEST.get().expect("the guest exists before it runs")
    }

    /// This CPU's counts.
    pub fn count(&self) -> &Counters {
        &self.counters[cpu::index()]
    }

    /// The sum of one count over all CPUs.
    pub fn total(&self, pick: fn(&Counters) -> &Counter) -> u64 {
        let counts = self.counters.iter().map(|cpu| pick(cpu).0.load(Ordering::Relaxed));
        counts.fold(0, u64::wrapping_add)
    }
}

impl State {
    /// This CPU.
    pub fn cpu(&mut self) -> &mut Cpu {
        &mut self.cpus[cpu::index()]
    }
}
