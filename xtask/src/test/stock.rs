//! Debian's own kernels, for the tests of stock guests, with their boards' trees; and its GRUB and shim.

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

/// The modules of 6.12 that tests load.
const MODULES: [&str; 4] =
    ["arm_dsu_pmu.ko.xz", "efivarfs.ko.xz", "evdev.ko.xz", "virtio_mem.ko.xz"];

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
    let (package, trees) = (KERNELS[1].1, out.join("trees"));
    let libraries = debian::unpack(Archive::Arm64, "linux-6.12", &[package], true)?.join("usr/lib");
    let file = files::list(&libraries)?.into_iter().find(|file| file.ends_with("arm/juno.dtb"));
    let folder = file.as_deref().and_then(|file| file.ancestors().nth(2));
    files::link(
        &libraries.join(folder.with_context(|| format!("{package} has no trees"))?),
        &trees,
    )?;

    let root = debian::unpack(Archive::Arm64, "linux-6.12", &[package], true)?;
    for name in MODULES {
        let file = files::list(&root)?.into_iter().find(|file| file.ends_with(name));
        files::link(
            &root.join(file.with_context(|| format!("{package} has no {name}"))?),
            &out.join(name),
        )?;
    }

    let shim = debian::unpack(Archive::Arm64, "shim", &["shim-unsigned"], false)?;
    files::link(&shim.join("usr/lib/shim/shimaa64.efi"), &out.join("shim.efi"))?;
    let grub = debian::unpack(Archive::Arm64, "grub", &["grub-efi-arm64-bin"], false)?;
    files::link(&grub.join("usr/lib/grub/arm64-efi/monolithic/grubaa64.efi"), &out.join("grub.efi"))
}
