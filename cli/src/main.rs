//! The `xomvisor` command.

// These macros panic at a closed pipe.
#![deny(clippy::print_stdout, clippy::print_stderr)]

mod commands;
mod man;

use std::io::{self, Write};
use std::process::ExitCode;

use clap::{CommandFactory, Parser};
use xomvisor::host::remark;

/// The exit status when a command could not do its job. A usage error has it too.
const TROUBLE: u8 = 2;
/// The status when the reader of the output has gone, which a shell also gives a program that SIGPIPE ends.
const CLOSED_PIPE: u8 = 128 + 13;

/// Builds, checks and runs Linux kernels whose pointer authentication keys are in execute-only memory.
///
/// xomvisor is a small AArch64 hypervisor that protects one Linux kernel from an adversary who can read
/// and write the kernel's memory. The kernel signs its return addresses and function pointers, and the
/// hypervisor keeps the keys unreadable and the kernel's code unchanged.
///
/// This command runs on the host. It builds such a kernel, checks kernels and modules, and boots them
/// under QEMU or packs them for a boot loader.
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
    Key(commands::key::Options),
    Status(commands::status::Options),
    Expect(commands::expect::Options),
    Demo(commands::demo::Options),
    Selftest(commands::selftest::Options),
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
    /// Print the man page, in roff.
    #[command(after_help = "To read it: xomvisor man | man -l -")]
    Man,
}

fn complete(shell: clap_complete::Shell) -> anyhow::Result<ExitCode> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "xomvisor", &mut script);
    io::stdout().write_all(&script)?;
    Ok(ExitCode::SUCCESS)
}

fn print_man_page() -> anyhow::Result<ExitCode> {
    io::stdout().write_all(man::page(Cli::command())?.as_bytes())?;
    Ok(ExitCode::SUCCESS)
}

fn main() -> ExitCode {
    let outcome = match Cli::parse() {
        Cli::Run(options) => commands::run::run(options),
        Cli::Check(options) => commands::check::run(options),
        Cli::Approve(options) => commands::approve::run(options),
        Cli::Approver(options) => commands::approver::run(options),
        Cli::Key(options) => commands::key::run(options),
        Cli::Kernel(options) => commands::kernel::run(options),
        Cli::Pack(options) => commands::pack::run(options),
        Cli::Status(options) => commands::status::run(options),
        Cli::Expect(options) => commands::expect::run(options),
        Cli::Demo(options) => commands::demo::run(options),
        Cli::Selftest(options) => commands::selftest::run(options),
        Cli::Doctor(options) => commands::doctor::run(options),
        Cli::Cc(options) => commands::cc::run(options),
        Cli::Number(options) => commands::number::run(options),
        Cli::Completions { shell } => complete(shell),
        Cli::Man => print_man_page(),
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
