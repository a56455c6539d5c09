//! `xomvisor demo`.

use std::io::{Write, stdout};
use std::process::ExitCode;

use anyhow::{Context, Result};
use xomvisor::host::announce;
use xomvisor::qemu::demo::{ATTEMPTS, Demo};

/// Try the same attacks on a kernel with mainline's pointer authentication and on ours.
#[derive(clap::Args)]
#[command(
    after_help = "Each attempt has a boot of its own, and a module that reads and writes kernel memory. \
    The first run builds both kernels."
)]
pub struct Options {}

pub fn run(_: Options) -> Result<ExitCode> {
    let demo = Demo::build()?;
    announce("Attacking");
    writeln!(stdout(), "{:34}  {:12}  xomvisor", "attempt", "mainline PAC")?;
    for (name, arguments) in ATTEMPTS {
        let outcomes = demo.attempt(arguments);
        let [theirs, own] =
            outcomes.with_context(|| format!("cannot tell what came of `{name}`"))?;
        writeln!(stdout(), "{name:34}  {theirs:12}  {own}")?;
    }
    Ok(ExitCode::SUCCESS)
}
