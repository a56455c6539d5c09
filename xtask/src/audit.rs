//! What there is to read at EL2.

use std::collections::BTreeSet;
use std::path::Path;

use anyhow::{Result, ensure};
use xomvisor::host::files;
use xomvisor::host::process::Run;
use xomvisor::host::rust::TARGET;

use crate::{cargo, project};

const CRATES: [&str; 5] = ["hypervisor", "abi", "policy", "memory", "guest-loader"];
/// What has finished before the guest's first instruction. Every other line counts as resident.
const BOOT_ONLY: [&str; 3] = ["guest-loader", "hypervisor/src/boot", "hypervisor/src/entry/cold.S"];
const PAGE: &str = "docs/audit.md";

#[derive(Default)]
struct Count {
    resident: usize,
    boot_only: usize,
    unsafe_blocks: usize,
}

/// Prints the figures, which have no limit. It fails if a library allows `unsafe`, if a trap can
/// reach boot-only code, or if the docs leave out a dependency.
pub fn run() -> Result<()> {
    let mut report = String::from(
        "| Crate | Resident lines | Boot-only lines | `unsafe` blocks |\n| --- | --- | --- | --- |\n",
    );
    let mut add_row = |name: &str, Count { resident, boot_only, unsafe_blocks }: &Count| {
        report += &format!("| {name} | {resident} | {boot_only} | {unsafe_blocks} |\n");
    };
    let mut all = Count::default();
    for name in CRATES {
        let count = count(name)?;
        add_row(&format!("`{name}/`"), &count);
        all.resident += count.resident;
        all.boot_only += count.boot_only;
        all.unsafe_blocks += count.unsafe_blocks;
    }
    add_row("all", &all);
    let (resident, total) = (all.resident, all.resident + all.boot_only);
    let dependencies = dependencies()?;
    println!(
        "{report}\n{resident} resident lines, {total} in all, and these crates: {}",
        Vec::from_iter(dependencies.clone()).join(", ")
    );

    let page = files::read_text(&project().join(PAGE))?;
    for name in dependencies {
        ensure!(
            page.contains(&format!("`{name}`")),
            "EL2 links the crate `{name}`, which {PAGE} does not list: add it there"
        );
    }
    Ok(())
}

fn count(name: &str) -> Result<Count> {
    let (folder, mut count) = (Path::new(name).join("src"), Count::default());
    for file in files::list(&project().join(&folder))?.iter().map(|file| folder.join(file)) {
        let text = files::read_text(&project().join(&file))?;
        let lines = text.lines().map(str::trim);
        let code: Vec<_> =
            lines.filter(|line| !line.is_empty() && !line.starts_with("//")).collect();
        ensure!(
            !file.ends_with("lib.rs") || code.contains(&"#![forbid(unsafe_code)]"),
            "{name} does not forbid unsafe code"
        );
        count.unsafe_blocks += code.concat().matches("unsafe {").count();
        if BOOT_ONLY.iter().any(|place| file.starts_with(place)) {
            count.boot_only += code.len();
            continue;
        }
        // With the check of the layers, this shows that a trap cannot reach what is boot-only.
        ensure!(
            !text.contains("xomvisor_guest_loader"),
            "{} is resident, and must not import guest-loader/",
            file.display()
        );
        count.resident += code.len();
    }
    Ok(count)
}

/// The crates of others that are linked in.
fn dependencies() -> Result<BTreeSet<String>> {
    let mut tree = cargo("tree");
    tree.args(["--locked", "--package", "xomvisor-hypervisor", "--target", TARGET]);
    let listing = tree.args(["--edges", "normal,no-proc-macro", "--prefix", "none"]).read()?;
    let names = listing.lines().filter_map(|line| line.split(' ').next());
    Ok(names.filter(|name| !name.starts_with("xomvisor")).map(Into::into).collect())
}
