//! The hypervisor's decisions, as functions from values to verdicts. Nothing here touches hardware.

#![no_std]
#![forbid(unsafe_code)]

pub mod branch;
pub mod debug;
pub mod fields;
pub mod gic;
pub mod inject;
pub mod its;
pub mod its_command;
pub mod journal;
pub mod lock;
pub mod patch;
pub mod pauth;
pub mod rate;
pub mod settings;
pub mod sites;
pub mod smmu;
pub mod store;
pub mod sysreg;
pub mod trap;
pub mod uart;
pub mod user_keys;
pub mod verify;
pub mod workarounds;
