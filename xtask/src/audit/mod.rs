//! What there is to read at EL2, and how much of it stays executable while the guest runs.

mod lines;
mod resident;

use std::collections::BTreeSet;

use anyhow::{Result, ensure};
use xomvisor::host::files;
use xomvisor::host::process::Run;
use xomvisor::host::rust::TARGET;

use crate::{cargo, project};

const PAGE: &str = "docs/audit.md";

/// Prints the figures. It fails if the resident code is too large or refers to boot-only code, if a library
/// allows `unsafe`, if two source files have one name, or if the docs leave out a dependency.
pub fn run() -> Result<()> {
    let code = resident::Code::build()?;
    let dependencies = dependencies()?;
    println!("{}", lines::report()?);
    println!("{code}");
    println!("These crates are linked in: {}", Vec::from_iter(dependencies.clone()).join(", "));

    code.check()?;
    let page = files::read_text(&project().join(PAGE))?;
    for name in dependencies {
        ensure!(
            page.contains(&format!("`{name}`")),
            "EL2 links the crate `{name}`, which {PAGE} does not list: add it there"
        );
    }
    Ok(())
}

/// The crates of others that are linked in.
fn dependencies() -> Result<BTreeSet<String>> {
    let mut tree = cargo("tree");
    tree.args(["--locked", "--package", "xomvisor-hypervisor", "--target", TARGET]);
    let listing = tree.args(["--edges", "normal,no-proc-macro", "--prefix", "none"]).read()?;
    let names = listing.lines().filter_map(|line| line.split(' ').next());
    Ok(names.filter(|name| !name.starts_with("xomvisor")).map(Into::into).collect())
}
