//! Checks that the host tests notice each small change to the code that decides.

use std::ffi::OsString;

use anyhow::{Result, ensure};
use xomvisor::host::{files, packages};

use crate::{out, tools};

/// EL2's libraries, but for `abi/`, which only defines. Each comes with the crates whose tests cover it.
const CRATES: [(&str, &[&str]); 5] = [
    ("console", &["console"]),
    ("policy", &["policy"]),
    ("guest-loader", &["guest-loader"]),
    ("module-linker", &["module-linker"]),
    // Only the linker's tests can make an approved module.
    ("memory", &["memory", "module-linker"]),
];

/// cargo-mutants' status when a mutant made the tests hang, which is to be noticed.
const TIMED_OUT: i32 = 3;

/// `arguments` go to cargo-mutants, once for each crate.
pub fn run(arguments: &[OsString]) -> Result<()> {
    packages::ensure(&[packages::TREES, packages::LINK])?;
    let mut failed = Vec::new();
    for (name, testers) in CRATES {
        let report = out().join("mutants").join(name);
        files::make_folder(&report)?;
        let mut mutants = tools::add_on("mutants", "27.1.0")?;
        mutants.arg(format!("--package=xomvisor-{name}"));
        for tester in testers {
            mutants.arg(format!("--test-package=xomvisor-{tester}"));
        }
        let status = mutants.arg("--output").arg(&report).args(arguments).status()?;
        let only_hung = status.code() == Some(TIMED_OUT)
            && files::read(&report.join("mutants.out/missed.txt"))?.is_empty();
        if !status.success() && !only_hung {
            failed.push(name);
        }
    }
    ensure!(failed.is_empty(), "cargo-mutants failed for {}: see out/mutants/", failed.join(", "));
    Ok(())
}
