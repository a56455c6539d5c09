//! `xomvisor number`.

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use xomvisor::cc::number;

/// Number the functions of a program that was compiled with `xomvisor cc --modifier number`.
#[derive(clap::Args)]
#[command(after_help = "A kernel's build does this by itself.")]
pub struct Options {
    /// The linked program, which is changed in place.
    file: PathBuf,
}

pub fn run(Options { file }: Options) -> Result<ExitCode> {
    number::fill_file(&file)?;
    Ok(ExitCode::SUCCESS)
}
