//! `xomvisor cc`.

use std::ffi::OsString;
use std::path::Path;
use std::process::ExitCode;

use anyhow::Result;
use xomvisor::cc::{self, Addresses, Scope};

/// Run Clang or GCC, signing every saved return address with a modifier that names its function.
#[derive(clap::Args)]
// Clap names a group after its struct, and the wrapper's options have this name already.
#[group(skip)]
#[command(
    after_help = "Example: xomvisor cc clang-22 --target=aarch64-linux-gnu -O2 -c main.c\n\n\
    The exit status is the compiler's, or 2 if the code cannot be instrumented safely."
)]
pub struct Options {
    #[command(flatten)]
    instrumentation: cc::Options,
    /// The code runs in the upper half of the address space, as a kernel's does: let no branch leave it.
    #[arg(long)]
    upper_half: bool,
    /// Also sign every function pointer for its type, and authenticate every indirect branch. It takes Clang 22.
    #[arg(long)]
    branches: bool,
    /// Sign return addresses with IA too, with modifiers that no pointer has. It takes --upper-half.
    #[arg(long)]
    one_key: bool,
    /// The compiler, then its arguments.
    #[arg(required = true, trailing_var_arg = true, value_name = "COMPILER")]
    command: Vec<OsString>,
}

pub fn run(options: Options) -> Result<ExitCode> {
    let addresses = if options.upper_half { Addresses::UpperHalf } else { Addresses::Any };
    let compiler = Path::new(&options.command[0]);
    let arguments = &options.command[1..];
    let scope =
        Scope::from(addresses).with_branches(options.branches).with_one_key(options.one_key);
    let status = cc::run_for(scope, compiler, arguments, &options.instrumentation)?;
    Ok(status.code().map_or(crate::TROUBLE, |code| code as u8).into())
}
