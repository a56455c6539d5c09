//! What the hypervisor remembers about its guest, and its life on each CPU.

mod board;
pub mod power;
pub mod protections;
mod state;
mod watched;

pub use board::Board;
pub use state::{Cpu, GUEST, Guest, Msis, PerCpu, Power, Start, State};
pub use watched::{TURNS, Watched};
