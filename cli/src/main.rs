//! The `xomvisor` command.

use anyhow::{Context, Result};
use clap::Parser;
use xomvisor::build::Artifacts;
use xomvisor::host::process::Run;
use xomvisor::qemu::Machine;

/// Keeps a Linux kernel's pointer authentication keys in execute-only memory.
#[derive(Parser)]
#[command(version)]
enum Cli {
    /// Boot the protected demo guest from the folder above this program's.
    Run,
}

fn main() -> Result<()> {
    let Cli::Run = Cli::parse();
    let program = std::env::current_exe()?;
    let out = program.ancestors().nth(2).context("this program is not in a bin folder")?;
    Machine::new(&Artifacts(out.to_owned())).command()?.run()
}
