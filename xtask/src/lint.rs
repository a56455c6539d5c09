//! The formatter's check, and each language's linter.

use std::fs::File;
use std::path::PathBuf;
use std::process::Command;

use anyhow::Result;
use xomvisor::build::source::{Origin, Source};
use xomvisor::host::packages::{self, Need};
use xomvisor::host::process::Run;
use xomvisor::host::rust::Toolchain;
use xomvisor::host::{announce, files};
use xomvisor::needs;

use crate::{audit, cargo, project};

const NEEDS: &[Need] = needs!["shellcheck" => "shellcheck"];
const DEBIAN_LINTERS: &[Need] =
    needs!["rust-web-clippy" => "/usr/bin/cargo-clippy", "rustfmt-web" => "/usr/bin/rustfmt"];

const BARE_METAL: [&str; 2] = ["xomvisor-hypervisor", "xomvisor-test-guest"];

/// The first is about mainline submissions. The second objects to a macro that ignores an argument
/// in one configuration, which the accessors must.
const CHECKPATCH_IGNORES: &str = "FILE_PATH_CHANGES,MACRO_ARG_UNUSED";

pub fn run() -> Result<()> {
    packages::ensure(&[NEEDS, packages::KERNEL, packages::KERNEL_SOURCE])?;
    let toolchain = Toolchain::ensure()?;
    if toolchain == Toolchain::Debian {
        packages::ensure(&[DEBIAN_LINTERS])?;
    }

    announce("rustfmt and clippy");
    cargo("fmt").args(["--all", "--check"]).run()?;
    let everything = ["--workspace", "--all-targets", "--features", "xomvisor-fuzz/targets"];
    cargo("clippy").arg("--locked").args(everything).args(["--", "-Dwarnings"]).run()?;
    for package in BARE_METAL {
        toolchain.cargo(project(), "clippy", package).args(["--", "-Dwarnings"]).run()?;
    }

    announce("The size of EL2");
    audit::run()?;

    announce("checkpatch and shellcheck");
    let checkpatch =
        Source::prepare(project(), &Origin::Debian)?.tree().join("scripts/checkpatch.pl");
    let checkpatch = || {
        let mut command = Command::new("perl");
        command.current_dir(project()).arg(&checkpatch).args([
            "--no-tree",
            "--quiet",
            "--show-types",
            "--ignore",
            CHECKPATCH_IGNORES,
        ]);
        command
    };
    checkpatch().arg("--file").args(sources(&["c", "h", "S"])?).run()?;
    for patch in sources(&["patch"])? {
        // Given by name, a patch that git tracks would be checked as if it were source.
        checkpatch().args(["--no-signoff", "-"]).stdin(File::open(project().join(patch))?).run()?;
    }
    Command::new("shellcheck")
        .current_dir(project())
        .args([".ci/run", "qemu/rootfs/init"])
        .args(sources(&["sh"])?)
        .run()
}

/// The guest's files with one of these extensions.
fn sources(extensions: &[&str]) -> Result<Vec<PathBuf>> {
    let mut found = Vec::new();
    for folder in ["bench/guest", "linux", "tests/linux"].map(PathBuf::from) {
        found.extend(files::list(&project().join(&folder))?.iter().map(|file| folder.join(file)));
    }
    found.retain(|file| {
        file.extension()
            .is_some_and(|extension| extensions.iter().any(|wanted| extension == *wanted))
    });
    Ok(found)
}
