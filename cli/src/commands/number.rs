//! `xomvisor number`.

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result};
use xomvisor::cc::number;
use xomvisor::host::files;

/// Number the functions of a program that was compiled with `xomvisor cc --modifier number`.
#[derive(clap::Args)]
#[command(after_help = "A kernel's build does this by itself.")]
pub struct Options {
    /// The linked program, which is changed in place.
    file: PathBuf,
}

pub fn run(Options { file }: Options) -> Result<ExitCode> {
    let mut bytes = files::read(&file)?;
    number::fill(&mut bytes).with_context(|| format!("cannot number {}", file.display()))?;
    let (file, permissions) = (file.canonicalize()?, file.metadata()?.permissions());
    files::update(&file, &bytes)?;
    std::fs::set_permissions(file, permissions)?;
    Ok(ExitCode::SUCCESS)
}
