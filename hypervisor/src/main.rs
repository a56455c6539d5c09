//! xomvisor at EL2.
//!
//! Start reading at [`boot`], which runs once, and [`trap`], which is all that runs afterwards.
//! [`arch`] holds the code that touches the CPU. The decisions are in the other crates.

#![no_std]
#![no_main]
#![allow(unsafe_code, reason = "this crate is the home of all of it")]

extern crate alloc;

mod arch;
mod boot;
mod console;
mod gic;
mod guest;
mod hardware;
mod pool;
mod power;
mod protections;
mod smmu;
mod trap;

#[panic_handler]
fn panic(info: &core::panic::PanicInfo) -> ! {
    console::seize();
    log::error!("internal fault, please report it: {info}");
    power::firmware_off()
}
