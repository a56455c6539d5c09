//! The library behind the `xomvisor` command and `cargo xtask`.

pub mod build;
pub mod cc;
pub mod check;
pub mod config_file;
pub mod host;
pub mod installation;
pub mod kernel_file;
pub mod qemu;
