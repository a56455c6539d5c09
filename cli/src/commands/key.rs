//! `xomvisor key`.

use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Result, ensure};
use xomvisor::approve::{Key, Target, hex};
use xomvisor::host::remark;

/// Print the public half of a key that approves modules, as the settings module-keys and revoked-keys take it.
#[derive(clap::Args)]
pub struct Options {
    /// First make a new private key, in a file that must not exist.
    #[arg(long)]
    new: bool,
    /// The file is a kernel, a pack or a build tree: print the key that is built into it.
    #[arg(long, conflicts_with = "new")]
    built_in: bool,
    /// A PEM file, with a private key or a public one.
    file: PathBuf,
}

pub fn run(Options { new, built_in, file }: Options) -> Result<ExitCode> {
    if new {
        ensure!(!file.exists(), "{} exists: name a new file, or leave --new out", file.display());
        Key::generate()?.write(&file)?;
        remark(format_args!("Wrote {}", file.display()));
    }
    let public = if built_in { Target::open(&file)?.key } else { Key::read_public(&file)? };
    writeln!(std::io::stdout(), "[{}]", hex(&public))?;
    Ok(ExitCode::SUCCESS)
}
