//! A pack that tests the guards on whatever machine boots it.

use std::path::Path;

use anyhow::Result;
use xomvisor_approve::{Key, hex};
use xomvisor_build::host::packages::{self, CLANG, CROSS_GCC, KERNEL, KERNEL_SOURCE, TREES};
use xomvisor_build::initramfs::Cpio;
use xomvisor_build::installation::{self, Part};
use xomvisor_build::kernel::{self, Kernel, Recipe};
use xomvisor_build::{Artifacts, attacks, pack};
use xomvisor_support::files;

use crate::config_file::ConfigFile;

const INIT: &str = include_str!("../rootfs/selftest");

/// Writes the pack, and returns its size.
pub fn write(out: &Path) -> Result<u64> {
    packages::ensure(&[TREES, KERNEL, CLANG, KERNEL_SOURCE, CROSS_GCC])?;
    let project = installation::project()?;
    let rootfs = Part::Initramfs.get()?;
    let folder = tempfile::tempdir()?;
    let [programs, home] = ["programs", "kernel"].map(|name| folder.path().join(name));
    attacks::build_programs(&project, &programs)?;
    let kernel = Kernel::build(&project, &Recipe::named(&project, kernel::DEFAULT)?)?;
    attacks::equip(&project, kernel, &rootfs, &programs, &home)?;

    // A boot loader may replace the command line, so the script takes the place of the usual init.
    let made = Artifacts(home.clone());
    let mut init = Cpio::default();
    init.program("init", INIT.as_bytes());
    files::update(&made.initramfs(), &[files::read(&made.initramfs())?, init.finish()?].concat())?;

    // Each attack on a signature is a failure, and the machine must outlast them all.
    let key = hex(&Key::read_public(&attacks::key_file(&home))?);
    let node = format!(
        "compatible = \"xomvisor,config\"; module-keys = [{key}]; pac-failure-limit = <32>;"
    );
    let settings = attacks::settings_file(&home);
    files::update(
        &settings,
        format!("/dts-v1/;\n/ {{ chosen {{ xomvisor {{ {node} }}; }}; }};\n").as_bytes(),
    )?;

    let request = pack::Request {
        out: out.into(),
        kernel: Some(made.kernel()),
        initrd: Some(made.initramfs()),
        append: String::new(),
        config: Some(settings),
    };
    request.write(|file| ConfigFile::open(file)?.for_pack())
}
