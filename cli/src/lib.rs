//! The library behind the `xomvisor` command and `cargo xtask`.

pub mod build;
pub mod host;
pub mod qemu;
