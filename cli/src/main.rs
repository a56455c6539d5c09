//! The `xomvisor` command.

mod commands;

use std::process::ExitCode;

use clap::Parser;

/// The exit status when a command could not do its job. A usage error has it too.
const TROUBLE: u8 = 2;

/// Builds, checks and runs Linux kernels whose pointer authentication keys are in execute-only memory.
#[derive(Parser)]
#[command(version)]
enum Cli {
    Run(commands::run::Options),
    Check(commands::check::Options),
    Cc(commands::cc::Options),
}

fn main() -> ExitCode {
    let outcome = match Cli::parse() {
        Cli::Run(options) => commands::run::run(options),
        Cli::Check(options) => commands::check::run(options),
        Cli::Cc(options) => commands::cc::run(options),
    };
    outcome.unwrap_or_else(|error| {
        eprintln!("error: {error:#}");
        TROUBLE.into()
    })
}
