//! Debian's own kernels, for the tests of stock guests.

use std::path::Path;

use anyhow::{Context, Result};
use xomvisor::host::debian::{self, Archive};
use xomvisor::host::files;

/// Each kernel's name, its package, and what its file's path holds.
const KERNELS: [(&str, &str, &str); 3] = [
    ("6.1", "debian-installer-12-netboot-arm64", "text/debian-installer/arm64/linux"),
    ("6.12", "linux-image-6.12-arm64", "boot/vmlinuz-"),
    ("6.12-16k", "linux-image-6.12-arm64-16k", "boot/vmlinuz-"),
];

/// Puts each in `out`, under its name.
pub fn fetch(out: &Path) -> Result<()> {
    for (name, package, mark) in KERNELS {
        let is_metapackage = package.starts_with("linux-image");
        let root =
            debian::unpack(Archive::Arm64, &format!("linux-{name}"), &[package], is_metapackage)?;
        let file =
            files::list(&root)?.into_iter().find(|file| file.to_string_lossy().contains(mark));
        files::link(
            &root.join(file.with_context(|| format!("{package} has no kernel"))?),
            &out.join(name),
        )?;
    }
    Ok(())
}
