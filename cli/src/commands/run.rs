//! `xomvisor run`.

use std::process::ExitCode;

use anyhow::{Context, Result};
use xomvisor::build::Artifacts;
use xomvisor::host::process::Run;
use xomvisor::qemu::{Machine, devices};

/// Boot the protected demo guest under QEMU.
#[derive(clap::Args)]
pub struct Options {}

pub fn run(_: Options) -> Result<ExitCode> {
    let program = std::env::current_exe()?;
    let out = program.ancestors().nth(2).context("this program is not in a bin folder")?;
    let disk = tempfile::NamedTempFile::new()?;
    devices::make_demo_disk(disk.path())?;
    let mut machine = Machine::new(&Artifacts(out.to_owned()));
    machine.add_smmu();
    machine.add_disk(disk.path());
    machine.add_network("");
    machine.command()?.run().map(|()| ExitCode::SUCCESS)
}
