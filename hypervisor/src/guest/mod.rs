//! What the hypervisor remembers about its guest, and its life on each CPU.

mod board;
pub mod power;
pub mod protections;
pub mod sme_erratum;
mod state;
mod watched_lock;

pub use board::Board;
pub use state::{Counter, Counters, Cpu, GUEST, Guest, Msis, PerCpu, Power, Start, State};
pub use watched_lock::{WatchedLock, lock_count};
