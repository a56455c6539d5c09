//! Builds what the tests boot, and runs them.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;
use xomvisor::build::bare_metal;
use xomvisor::build::initramfs::Cpio;
use xomvisor::build::kernel::{Compiler, Kernel, MAINLINE, Recipe};
use xomvisor::host::debian::{self, Archive};
use xomvisor::host::packages::{self, Need};
use xomvisor::host::process::Run;
use xomvisor::host::{announce, files};
use xomvisor::needs;

use crate::{cargo, lint, out, project, sources};

const NEEDS: &[Need] = needs![
    "gcc-aarch64-linux-gnu" => CROSS_GCC,
    "libc6-dev-arm64-cross" => "/usr/aarch64-linux-gnu/lib/libc.a",
    "qemu-user" => "qemu-aarch64",
];
const CROSS_GCC: &str = "aarch64-linux-gnu-gcc";

/// The kernels beside the default one. The first is every attack's control; the rest are for `--full`.
const KERNELS: [(&str, &[&str], Compiler); 4] = [
    ("mainline", MAINLINE, Compiler::Clang),
    ("gcc", &["core", "protected"], Compiler::Gcc),
    ("compat", &["core", "protected", "compat"], Compiler::Clang),
    ("sp", &["core", "protected", "sp-modifier"], Compiler::Clang),
];

#[derive(clap::Args)]
pub struct Options {
    /// Run only the integration tests whose names contain one of these.
    filters: Vec<String>,
    /// Leave out the second QEMU.
    #[arg(long)]
    one_qemu: bool,
    /// Also build and test the GCC, compatibility and SP-only kernels.
    #[arg(long)]
    full: bool,
}

pub fn run(options: &Options) -> Result<()> {
    packages::ensure(&[NEEDS])?;
    let qemus = qemus()?;
    prepare(options.full)?;
    if options.filters.is_empty() {
        lint::run()?;
        announce("Host tests");
        cargo("test").arg("--locked").run()?;
        announce("Tests of the compiler wrapper");
        cargo("test")
            .args(["--locked", "--package", "xomvisor-tests", "--test", "wrapper"])
            .run()?;
    }
    for qemu in qemus.into_iter().take(if options.one_qemu { 1 } else { 2 }) {
        announce(format!(
            "Integration tests on {}",
            Command::new(&qemu).arg("--version").read()?.lines().next().unwrap_or_default()
        ));
        let mut tests = cargo("test");
        tests
            .args(["--locked", "--package", "xomvisor-tests", "--test", "qemu", "--"])
            .args(&options.filters);
        tests.args(options.full.then_some("--include-ignored"));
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

/// Fills `out/test/` with the bare-metal guest, and a folder for each kernel.
fn prepare(full: bool) -> Result<()> {
    let default = crate::build()?;
    let out = out().join("test");
    let elf = bare_metal::build(project(), "xomvisor-test-guest", &out.join("guest.bin"))?;
    files::copy(&elf, &out.join("guest.elf"))?;

    announce("Building the guest's test programs");
    let programs = out.join("programs");
    files::remove_folder(&programs)?;
    files::make_folder(&programs)?;
    build_programs(&project().join("tests/linux/programs"), &programs)?;
    build_selftests(&default, &programs.join("pauth"))?;

    add_kernel(default, &programs, &out.join("default"))?;
    for (name, fragments, compiler) in KERNELS.iter().take(if full { KERNELS.len() } else { 1 }) {
        let recipe = Recipe::named(&sources(), fragments)?.compiled_by(*compiler);
        add_kernel(Kernel::build(&sources(), &recipe)?, &programs, &out.join(name))?;
    }
    Ok(())
}

/// Puts a kernel in a folder, with its test modules and a root file system that holds them.
fn add_kernel(kernel: Kernel, programs: &Path, folder: &Path) -> Result<()> {
    kernel.install(folder)?;
    files::remove_folder(&folder.join("modules"))?;
    kernel.build_modules(&project().join("tests/linux/modules"), &folder.join("modules"))?;
    let mut archive = Cpio::default();
    archive.tree(programs, "root")?;
    archive.tree(&folder.join("modules"), "root")?;
    let initramfs = [files::read(&out().join("initramfs.cpio.gz"))?, archive.finish()?].concat();
    files::update(&folder.join("initramfs.cpio.gz"), &initramfs)
}

/// Each C file is a static arm64 program, and each assembly file a 32-bit one.
fn build_programs(from: &Path, to: &Path) -> Result<()> {
    for file in files::list(from)? {
        let (compiler, flags): (_, &[_]) = match file
            .extension()
            .and_then(|extension| extension.to_str())
        {
            Some("c") => (
                CROSS_GCC,
                &[
                    "-O2",
                    "-Wall",
                    "-Wextra",
                    "-Wno-unused-parameter",
                    "-Werror",
                    "-march=armv8.3-a",
                    "-s",
                ],
            ),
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
