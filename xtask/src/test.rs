//! Builds what the tests boot, and runs them.

use std::path::Path;
use std::process::Command;

use anyhow::Result;
use xomvisor::build::bare_metal;
use xomvisor::build::initramfs::Cpio;
use xomvisor::build::kernel::Kernel;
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
}

pub fn run(options: &Options) -> Result<()> {
    packages::ensure(&[NEEDS])?;
    prepare(&crate::build()?)?;
    if options.filters.is_empty() {
        lint::run()?;
        announce("Host tests");
        cargo("test").arg("--locked").run()?;
    }
    announce("Integration tests");
    cargo("test")
        .args(["--locked", "--package", "xomvisor-tests", "--test", "qemu", "--"])
        .args(&options.filters)
        .run()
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
