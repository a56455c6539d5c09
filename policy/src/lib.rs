//! The hypervisor's decisions, as functions from values to verdicts. Nothing here touches hardware.

#![no_std]
#![forbid(unsafe_code)]

pub mod fields;
pub mod inject;
pub mod lock;
pub mod rate;
pub mod sysreg;
pub mod trap;
pub mod user_keys;
