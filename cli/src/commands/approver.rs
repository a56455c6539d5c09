//! `xomvisor approver`, which only a kernel's build runs.

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use xomvisor::approve;

/// Make a build tree's key for modules if it has none, and write what its kernel says of them.
#[derive(clap::Args)]
pub struct Options {
    /// A build tree that has been configured.
    tree: PathBuf,
}

pub fn run(options: Options) -> Result<ExitCode> {
    approve::prepare_tree(&options.tree)?;
    Ok(ExitCode::SUCCESS)
}
