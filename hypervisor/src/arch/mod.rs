//! The CPU: its registers, caches and MMU, and the hypervisor's own memory. This is the lowest layer.

#[macro_use]
mod macros;

pub mod cache;
pub mod cpu;
pub mod el1;
pub mod el2;
pub mod features;
pub mod frame;
pub mod indexed;
pub mod layout;
pub mod mmio;
pub mod pool;
pub mod secret;
pub mod short_exits;
pub mod switch;
