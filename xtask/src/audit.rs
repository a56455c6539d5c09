//! What there is to read at EL2.

use std::collections::BTreeSet;

use anyhow::{Result, ensure};
use xomvisor::host::files;
use xomvisor::host::process::Run;
use xomvisor::host::rust::TARGET;

use crate::{cargo, project};

const CRATES: [&str; 5] = ["hypervisor", "abi", "policy", "memory", "guest-loader"];
const LIMIT: usize = 6000;
const PAGE: &str = "docs/audit.md";

/// Prints the figures, and fails if they are over the limit or are not those of the docs.
pub fn run() -> Result<()> {
    let (mut report, mut total) =
        (String::from("| Crate | Lines | `unsafe` blocks |\n| --- | --- | --- |\n"), 0);
    for name in CRATES {
        let folder = project().join(name).join("src");
        let texts = files::list(&folder)?
            .iter()
            .map(|file| files::read_text(&folder.join(file)))
            .collect::<Result<Vec<_>>>()?;
        let lines = texts.iter().flat_map(|text| text.lines()).map(str::trim);
        let code: Vec<_> =
            lines.filter(|line| !line.is_empty() && !line.starts_with("//")).collect();
        let blocks: usize = code.iter().map(|line| line.matches("unsafe {").count()).sum();
        ensure!(
            name == CRATES[0] || code.contains(&"#![forbid(unsafe_code)]"),
            "{name} does not forbid unsafe code"
        );
        report += &format!("| `{name}/` | {} | {blocks} |\n", code.len());
        total += code.len();
    }
    let dependencies = dependencies()?;
    println!(
        "{report}\n{total} lines in all, and these crates: {}",
        Vec::from_iter(dependencies.clone()).join(", ")
    );

    ensure!(total <= LIMIT, "{total} lines run at EL2, and the limit is {LIMIT}");
    let page = files::read_text(&project().join(PAGE))?;
    ensure!(
        page.contains(&report)
            && dependencies.iter().all(|name| page.contains(&format!("`{name}`"))),
        "{PAGE} is out of date: put the figures above in it"
    );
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
