//! The tests that take minutes each. `cargo xtask test --full` runs them on the newest QEMU.

mod load;
mod reboots;
mod released;
mod selftests;
mod virtconfig;
