//! Builds what the tests boot, and runs them.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;
use xomvisor::build::initramfs::Cpio;
use xomvisor::build::kernel::{Compiler, Kernel, MAINLINE, Recipe};
use xomvisor::build::{Artifacts, attacks, bare_metal, kconfig};
use xomvisor::host::debian;
use xomvisor::host::packages::{self, Need};
use xomvisor::host::process::Run;
use xomvisor::host::{announce, files};
use xomvisor::needs;

use crate::{cargo, dist, lint, out, project, selftests, sources, stock};

const NEEDS: &[Need] = needs![
    "qemu-user" => "qemu-aarch64",
    "u-boot-qemu" => "/usr/lib/u-boot/qemu_arm64/u-boot.bin",
    "dt-schema" => "dt-validate",
    "zstd" => "zstd",
    "git" => "git",
    "gdb-multiarch" => "gdb-multiarch",
];

/// The kernels beside the default one. The first is every attack's control; the rest are for `--full`.
const KERNELS: [(&str, &[&str], Compiler); 6] = [
    ("mainline", MAINLINE, Compiler::Clang),
    ("selftests", &["core", "protected", "function-modifier"], Compiler::Clang),
    ("selftests-unprotected", &["core"], Compiler::Clang),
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
    /// Also test five more kernels, `cargo install`, Linux's selftests and half an hour of load.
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
    let qemus = &qemus[..if options.one_qemu { 1 } else { qemus.len() }];
    for qemu in qemus {
        announce(format!(
            "Integration tests on {}",
            Command::new(qemu).arg("--version").read()?.lines().next().unwrap_or_default()
        ));
        integration("qemu").env("XOMVISOR_QEMU", qemu).run()?;
    }
    if options.full {
        announce("The long tests");
        integration("long").env("XOMVISOR_QEMU", &qemus[qemus.len() - 1]).run()?;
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
    selftests::build(&default, &selftests::ALL[..1], &programs)?;
    if full {
        prepare_long_tests(&default, &out)?;
    }

    let rootfs = Artifacts(crate::out()).initramfs();
    let equip =
        |kernel, name| attacks::equip(&sources(), kernel, &rootfs, &programs, &out.join(name));
    equip(default, "default")?;
    for (name, fragments, compiler) in KERNELS.iter().take(if full { KERNELS.len() } else { 1 }) {
        let mut recipe = Recipe::named(&sources(), fragments)?.compiled_by(*compiler);
        if name.starts_with("selftests") {
            recipe.options.extend(kconfig::read(&project().join("tests/linux/selftests.config"))?);
            recipe.name += "+selftests";
        }
        equip(Kernel::build(&sources(), &recipe)?, name)?;
    }
    Ok(())
}

/// Writes the archives that `tests/long/` adds to a root file system.
fn prepare_long_tests(kernel: &Kernel, out: &Path) -> Result<()> {
    let (mut suites, folder) = (Cpio::default(), tempfile::tempdir()?);
    selftests::build(kernel, selftests::ALL, folder.path())?;
    suites.tree(folder.path(), "selftests")?;
    files::update(&out.join("selftests.cpio"), &suites.finish_uncompressed())?;

    let mut stress = Cpio::default();
    stress.debian_programs(
        &debian::unpack_with_dependencies("stress-ng", &["stress-ng"])?,
        &["stress-ng"],
    )?;
    files::update(&out.join("stress-ng.cpio"), &stress.finish_uncompressed())
}
