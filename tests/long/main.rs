//! The tests that take minutes each. `cargo xtask test --full` runs them on the newest QEMU.

mod boards;
mod distro;
mod load;
mod reboots;
mod released;
mod selftests;
mod smmus;
mod virtconfig;
