//! `xomvisor demo`.

use std::io::{Write, stdout};
use std::process::ExitCode;

use anyhow::{Context, Result};
use xomvisor::host::announce;
use xomvisor::qemu::demo::{ATTEMPTS, Demo};

/// Try the same attacks on a kernel with mainline's pointer authentication, on one with kCFI too, and on ours.
#[derive(clap::Args)]
#[command(
    after_help = "Each attempt has a boot of its own, and a module that reads and writes kernel memory. \
    The first run builds the three kernels."
)]
pub struct Options {}

pub fn run(_: Options) -> Result<ExitCode> {
    let demo = Demo::build()?;
    announce("Attacking");
    let row = |name: &str, mainline: &str, kcfi: &str, own: &str| {
        writeln!(stdout(), "{name:38}  {mainline:12}  {kcfi:16}  {own}")
    };
    row("attempt", "mainline PAC", "with kCFI", "xomvisor")?;
    for (name, arguments) in ATTEMPTS {
        let unknown = || format!("cannot tell what came of `{name}`");
        let [mainline, own] = demo.attempt(arguments).with_context(unknown)?;
        let kcfi = demo.attempt_on_kcfi(arguments).with_context(unknown)?;
        row(name, mainline, kcfi, own)?;
    }
    Ok(ExitCode::SUCCESS)
}
