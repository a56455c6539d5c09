//! The CPU: its registers, caches and MMU, and the hypervisor's own memory. This is the lowest layer.

#[macro_use]
mod macros;

pub mod boot_code;
pub mod cache;
pub mod cpu;
pub mod doorbell;
pub mod el1;
pub mod el2;
pub mod features;
pub mod guest_registers;
pub mod indexed_registers;
pub mod key_page;
pub mod mmio;
pub mod own_memory;
pub mod pool;
pub mod short_exits;
pub mod stepping;
pub mod switch;
pub mod vhe;
