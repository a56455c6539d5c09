//! The library behind the `xomvisor` command. Each part is a crate in `tools/` or `qemu/`.

pub use xomvisor_build::{host, installation, needs};
pub use xomvisor_qemu::config_file;
pub use xomvisor_support::{kernel_file, spaces};
pub use {
    xomvisor_approve as approve, xomvisor_build as build, xomvisor_cc as cc,
    xomvisor_check as check, xomvisor_qemu as qemu,
};
