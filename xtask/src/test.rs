//! Builds what the tests boot, and runs them.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;
use xomvisor::build::kernel::{Compiler, Kernel, MAINLINE, Recipe};
use xomvisor::build::{Artifacts, attacks, bare_metal};
use xomvisor::host::debian;
use xomvisor::host::packages::{self, Need};
use xomvisor::host::process::Run;
use xomvisor::host::{announce, files};
use xomvisor::needs;

use crate::{cargo, dist, lint, out, project, sources, stock};

const NEEDS: &[Need] = needs![
    "qemu-user" => "qemu-aarch64",
    "u-boot-qemu" => "/usr/lib/u-boot/qemu_arm64/u-boot.bin",
    "dt-schema" => "dt-validate",
    "zstd" => "zstd",
    "git" => "git",
    "gdb-multiarch" => "gdb-multiarch",
];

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
    /// Also test the GCC, compatibility and SP-only kernels, and `cargo install`.
    #[arg(long)]
    full: bool,
}

pub fn run(options: &Options) -> Result<()> {
    packages::ensure(&[NEEDS, packages::CROSS_GCC])?;
    let qemus = qemus()?;
    stock::fetch(&out().join("test/stock"))?;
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
    let integration = |suite: &str| {
        let mut tests = cargo("test");
        tests.args(["--locked", "--package", "xomvisor-tests", "--test", suite, "--"]);
        tests.args(&options.filters).args(options.full.then_some("--include-ignored"));
        tests
    };
    announce("Tests of the xomvisor command");
    integration("command").run()?;
    for qemu in qemus.into_iter().take(if options.one_qemu { 1 } else { 2 }) {
        announce(format!(
            "Integration tests on {}",
            Command::new(&qemu).arg("--version").read()?.lines().next().unwrap_or_default()
        ));
        integration("qemu").env("XOMVISOR_QEMU", qemu).run()?;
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
    Ok(vec![own, debian::backported_qemu()?])
}

/// Fills `out/test/` with the bare-metal guest, and a folder for each kernel.
fn prepare(full: bool) -> Result<()> {
    let default = crate::build()?;
    let out = out().join("test");
    let elf = bare_metal::build(project(), "xomvisor-test-guest", &out.join("guest.bin"))?;
    files::copy(&elf, &out.join("guest.elf"))?;

    dist::package(&out.join("dist"))?;

    announce("Building the guest's test programs");
    let programs = out.join("programs");
    attacks::build_programs(&sources(), &programs)?;
    build_selftests(&default, &programs.join("pauth"))?;

    let rootfs = Artifacts(crate::out()).initramfs();
    let equip =
        |kernel, name| attacks::equip(&sources(), kernel, &rootfs, &programs, &out.join(name));
    equip(default, "default")?;
    for (name, fragments, compiler) in KERNELS.iter().take(if full { KERNELS.len() } else { 1 }) {
        let recipe = Recipe::named(&sources(), fragments)?.compiled_by(*compiler);
        equip(Kernel::build(&sources(), &recipe)?, name)?;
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
