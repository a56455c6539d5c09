//! Cargo's own add-ons, installed in the cache.

use std::process::Command;

use anyhow::Result;
use xomvisor::host::announce;
use xomvisor::host::cache::{Entry, Key};
use xomvisor::host::process::Run;

use crate::{cargo, project};

/// `cargo NAME`, from the crate `cargo-NAME`.
pub fn add_on(name: &str, version: &str) -> Result<Command> {
    let entry = Entry::open("tools")?;
    let package = format!("cargo-{name}@{version}");
    entry.step(name, &Key::default().with(&package), || {
        announce(format!("Installing {package}"));
        cargo("install").args(["--locked", "--debug", &package, "--root"]).arg(&entry.path).run()
    })?;
    let mut command = Command::new(entry.path.join(format!("bin/cargo-{name}")));
    command.current_dir(project()).arg(name);
    Ok(command)
}
