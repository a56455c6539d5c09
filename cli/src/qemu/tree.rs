//! Editing the device tree that QEMU makes, with Debian's `dtc`.

use std::path::Path;
use std::process::Command;

use anyhow::Result;

use super::{Machine, option};
use crate::host::files;
use crate::host::process::Run;

/// A binary tree as source.
pub fn decompile(dtb: &Path) -> Result<String> {
    Command::new("dtc").args(["-q", "-I", "dtb", "-O", "dts"]).arg(dtb).read()
}

/// Compiles source to the file `dtb`.
pub fn compile(source: &str, dtb: &Path) -> Result<()> {
    let file = tempfile::NamedTempFile::new()?;
    files::update(file.path(), source.as_bytes())?;
    Command::new("dtc")
        .args(["-q", "-I", "dts", "-O", "dtb", "-o"])
        .arg(dtb)
        .arg(file.path())
        .read()
        .map(drop)
}

/// The tree that QEMU would give `machine`, as source.
pub fn generated(machine: &Machine) -> Result<String> {
    let dump = tempfile::NamedTempFile::new()?;
    machine.command()?.arg("-M").arg(option("dumpdtb=", dump.path())).read()?;
    decompile(dump.path())
}
