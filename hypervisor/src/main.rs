//! xomvisor at EL2.
//!
//! Imports run one way, down this list. The decisions are in the other crates.
//!
//! 1. [`entry`] has every way in.
//! 2. [`boot`] runs once and is then unmapped, and [`trap`] serves the guest afterwards.
//! 3. [`guest`] is what the hypervisor remembers.
//! 4. [`drivers`] talk to devices and to firmware.
//! 5. [`arch`] touches the CPU.

#![no_std]
#![no_main]
#![allow(unsafe_code, reason = "this crate is the home of all of it")]

extern crate alloc;

#[macro_use]
mod arch;
mod boot;
mod drivers;
mod entry;
mod guest;
mod trap;
