//! The bare-metal Rust binaries.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;

use crate::host::process::Run;
use crate::host::rust::{TARGET, Toolchain};
use crate::host::{announce, files, llvm, packages};

/// Builds a package of the workspace at `project` into the flat binary `out`, and returns its ELF file.
pub fn build(project: &Path, package: &str, out: &Path) -> Result<PathBuf> {
    build_with(project, package, "", out)
}

/// The same, with these of the package's features.
pub fn build_with(project: &Path, package: &str, features: &str, out: &Path) -> Result<PathBuf> {
    packages::ensure(&[packages::LINK])?;
    let toolchain = Toolchain::ensure()?;
    announce(format!("Building {package}"));
    toolchain.cargo(project, "build", package).args(["--features", features]).run()?;
    let elf = project.join("target/bare-metal").join(TARGET).join("bare-metal").join(package);
    let flat = tempfile::NamedTempFile::new()?;
    Command::new(llvm::program("llvm-objcopy"))
        .args(["-O", "binary"])
        .arg(&elf)
        .arg(flat.path())
        .read()?;
    files::update(out, &files::read(flat.path())?)?;
    Ok(elf)
}
