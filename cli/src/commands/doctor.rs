//! `xomvisor doctor`.

use std::io::{Write, stdout};
use std::process::ExitCode;

use anyhow::Result;
use xomvisor::qemu;
use xomvisor::qemu::doctor::{Diagnosis, OLDEST_QEMU};

/// Say what is missing on this host, and how to get it. Changes nothing.
#[derive(clap::Args)]
#[command(after_help = "Exit status: 0 if `xomvisor run` has all that it needs, and 1 if not.")]
pub struct Options {}

pub fn run(_: Options) -> Result<ExitCode> {
    let host = Diagnosis::make();
    match &host.prebuilt {
        Some(artifacts) => writeln!(
            stdout(),
            "The hypervisor and the demo guest are in {}",
            artifacts.0.display()
        )?,
        None => writeln!(stdout(), "The hypervisor and the demo guest are built on first use")?,
    }
    for (job, missing) in &host.jobs {
        let mut files: Vec<_> = missing.iter().map(|need| need.evidence).collect();
        files.sort_unstable();
        files.dedup();
        match &files[..] {
            [] => writeln!(stdout(), "ok       {job}")?,
            _ => writeln!(stdout(), "MISSING  {job}: {}", files.join(", "))?,
        }
    }
    let [major, minor] = OLDEST_QEMU;
    match &host.qemu {
        Some(version) if host.qemu_is_fit() => writeln!(stdout(), "ok       QEMU {version}")?,
        Some(version) => {
            writeln!(stdout(), "TOO OLD  QEMU {version}: install {major}.{minor} or later")?
        }
        None => writeln!(stdout(), "MISSING  QEMU: {} does not run", qemu::program().display())?,
    }
    if !host.missing.is_empty() {
        let names: Vec<_> = host.missing.iter().map(|need| need.package).collect();
        writeln!(stdout(), "\nOn Debian 12 or 13: sudo apt-get install {}", names.join(" "))?;
        writeln!(stdout(), "On other systems, install the packages that have those files.")?;
    }
    Ok(if host.can_run() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
