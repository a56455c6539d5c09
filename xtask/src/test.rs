//! Builds what the tests boot, and runs them.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;
use xomvisor::build::bare_metal;
use xomvisor::build::initramfs::Cpio;
use xomvisor::build::kernel::Kernel;
use xomvisor::host::debian::{self, Archive};
use xomvisor::host::packages::{self, Need};
use xomvisor::host::process::Run;
use xomvisor::host::{announce, files};
use xomvisor::needs;

use crate::{cargo, lint, out, project};

const NEEDS: &[Need] = needs![
    "gcc-aarch64-linux-gnu" => CROSS_GCC,
    "libc6-dev-arm64-cross" => "/usr/aarch64-linux-gnu/lib/libc.a",
];
const CROSS_GCC: &str = "aarch64-linux-gnu-gcc";

#[derive(clap::Args)]
pub struct Options {
    /// Run only the integration tests whose names contain one of these.
    filters: Vec<String>,
    /// Leave out the second QEMU.
    #[arg(long)]
    one_qemu: bool,
}

pub fn run(options: &Options) -> Result<()> {
    packages::ensure(&[NEEDS])?;
    prepare(&crate::build()?)?;
    if options.filters.is_empty() {
        lint::run()?;
        announce("Host tests");
        cargo("test").arg("--locked").run()?;
    }
    for qemu in qemus()?.into_iter().take(if options.one_qemu { 1 } else { 2 }) {
        announce(format!(
            "Integration tests on {}",
            Command::new(&qemu).arg("--version").read()?.lines().next().unwrap_or_default()
        ));
        let mut tests = cargo("test");
        tests
            .args(["--locked", "--package", "xomvisor-tests", "--test", "qemu", "--"])
            .args(&options.filters);
        tests.env("XOMVISOR_QEMU", qemu).run()?;
    }
    Ok(())
}

/// The host's QEMU, which in Debian 12 lacks FEAT_FGT and FEAT_FPAC, and the one from backports.
fn qemus() -> Result<Vec<PathBuf>> {
    let own = PathBuf::from("qemu-system-aarch64");
    if !packages::is_debian_12() {
        announce("Skipped: the tests on a second QEMU, which comes from Debian 12's backports");
        return Ok(vec![own]);
    }
    let root = debian::unpack(
        Archive::Backports,
        "qemu",
        &["qemu-system-arm", "qemu-system-common", "qemu-system-data"],
        false,
    )?;
    Ok(vec![own, root.join("usr/bin/qemu-system-aarch64")])
}

/// Fills `out/test/`.
fn prepare(kernel: &Kernel) -> Result<()> {
    let out = out().join("test");
    let elf = bare_metal::build(project(), "xomvisor-test-guest", &out.join("guest.bin"))?;
    files::copy(&elf, &out.join("guest.elf"))?;

    announce("Building the guest's test programs");
    let root = out.join("root");
    files::remove_folder(&root)?;
    kernel.build_modules(&project().join("tests/linux/modules"), &root)?;
    build_programs(&project().join("tests/linux/programs"), &root)?;
    build_selftests(kernel, &root.join("pauth"))?;

    let mut archive = Cpio::default();
    archive.tree(&root, "root")?;
    let initramfs =
        [files::read(&crate::out().join("initramfs.cpio.gz"))?, archive.finish()?].concat();
    files::update(&out.join("initramfs.cpio.gz"), &initramfs)
}

/// Each C file is a static arm64 program, and each assembly file a 32-bit one.
fn build_programs(from: &Path, to: &Path) -> Result<()> {
    for file in files::list(from)? {
        let (compiler, flags): (_, &[_]) = match file
            .extension()
            .and_then(|extension| extension.to_str())
        {
            Some("c") => {
                (CROSS_GCC, &["-O2", "-Wall", "-Wextra", "-Werror", "-march=armv8.3-a", "-s"])
            }
            Some("S") => ("clang-19", &["--target=arm-linux-gnueabi", "-nostdlib", "-fuse-ld=lld"]),
            _ => continue,
        };
        Command::new(compiler)
            .args(flags)
            .arg("-static")
            .arg(from.join(&file))
            .arg("-o")
            .arg(to.join(file.with_extension("")))
            .read()?;
    }
    Ok(())
}

/// Linux's own tests, by their own makefile.
fn build_selftests(kernel: &Kernel, to: &Path) -> Result<()> {
    files::make_folder(to)?;
    let selftests = kernel.tree().join("tools/testing/selftests");
    let mut make = Command::new("make");
    make.arg("-C").arg(selftests.join("arm64/pauth")).arg(format!("OUTPUT={}", to.display()));
    make.args(["ARCH=arm64", "CROSS_COMPILE=aarch64-linux-gnu-"])
        .env("CFLAGS", format!("-O2 -static -s -I{}", selftests.display()));
    make.read().map(drop)
}
