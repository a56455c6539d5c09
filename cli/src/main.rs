//! The `xomvisor` command.

// These macros panic at a closed pipe.
#![deny(clippy::print_stdout, clippy::print_stderr)]

mod commands;

use std::io::{self, Write};
use std::process::ExitCode;

use clap::{CommandFactory, Parser};
use xomvisor::host::remark;

/// The exit status when a command could not do its job. A usage error has it too.
const TROUBLE: u8 = 2;
/// The status when the reader of the output has gone, which a shell also gives a program that SIGPIPE ends.
const CLOSED_PIPE: u8 = 128 + 13;

/// Builds, checks and runs Linux kernels whose pointer authentication keys are in execute-only memory.
#[derive(Parser)]
#[command(
    version,
    after_help = "Start with `xomvisor run`. Every command exits with 2 if it cannot do its job."
)]
enum Cli {
    Run(commands::run::Options),
    #[command(subcommand)]
    Kernel(commands::kernel::Options),
    Pack(commands::pack::Options),
    Check(commands::check::Options),
    Approve(commands::approve::Options),
    Demo(commands::demo::Options),
    Doctor(commands::doctor::Options),
    Cc(commands::cc::Options),
    Number(commands::number::Options),
    #[command(hide = true)]
    Approver(commands::approver::Options),
    /// Print a shell's completion script.
    Completions {
        /// The shell.
        shell: clap_complete::Shell,
    },
}

fn complete(shell: clap_complete::Shell) -> anyhow::Result<ExitCode> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "xomvisor", &mut script);
    io::stdout().write_all(&script)?;
    Ok(ExitCode::SUCCESS)
}

fn main() -> ExitCode {
    let outcome = match Cli::parse() {
        Cli::Run(options) => commands::run::run(options),
        Cli::Check(options) => commands::check::run(options),
        Cli::Approve(options) => commands::approve::run(options),
        Cli::Approver(options) => commands::approver::run(options),
        Cli::Kernel(options) => commands::kernel::run(options),
        Cli::Pack(options) => commands::pack::run(options),
        Cli::Demo(options) => commands::demo::run(options),
        Cli::Doctor(options) => commands::doctor::run(options),
        Cli::Cc(options) => commands::cc::run(options),
        Cli::Number(options) => commands::number::run(options),
        Cli::Completions { shell } => complete(shell),
    };
    outcome.unwrap_or_else(|error| {
        let is_closed_pipe = |cause: &io::Error| cause.kind() == io::ErrorKind::BrokenPipe;
        if error.downcast_ref().is_some_and(is_closed_pipe) {
            return CLOSED_PIPE.into();
        }
        remark(format_args!("error: {error:#}"));
        TROUBLE.into()
    })
}
