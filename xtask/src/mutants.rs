//! Checks that the host tests notice each small change to the code that decides.

use std::ffi::OsString;

use anyhow::{Result, ensure};
use xomvisor::host::{files, packages};

use crate::{out, tools};

/// EL2's libraries, but for `abi/`, which only defines.
const CRATES: [&str; 5] = ["console", "guest-loader", "memory", "module-linker", "policy"];

/// cargo-mutants' status when a mutant made the tests hang, which is to be noticed.
const TIMED_OUT: i32 = 3;

pub fn run(arguments: &[OsString]) -> Result<()> {
    packages::ensure(&[packages::TREES, packages::LINK])?;
    files::make_folder(&out())?;
    let mut mutants = tools::add_on("mutants", "27.1.0")?;
    for name in CRATES {
        mutants.arg(format!("--package=xomvisor-{name}"));
    }
    let status = mutants.arg("--output").arg(out()).args(arguments).status()?;
    let only_hung = status.code() == Some(TIMED_OUT)
        && files::read(&out().join("mutants.out/missed.txt"))?.is_empty();
    ensure!(status.success() || only_hung, "cargo-mutants failed ({status})");
    Ok(())
}
