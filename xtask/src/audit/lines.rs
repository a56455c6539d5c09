//! The lines of each subsystem of EL2.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail, ensure};
use xomvisor::host::files;

use crate::project;

/// Each folder of EL2's source, and when its code runs.
const SUBSYSTEMS: [(&str, &str); 12] = [
    ("hypervisor/src/entry", "always"),
    ("hypervisor/src/trap", "always"),
    ("hypervisor/src/guest", "always"),
    ("hypervisor/src/drivers", "always"),
    ("hypervisor/src/arch", "always"),
    ("abi/src", "always"),
    ("console/src", "always"),
    ("policy/src", "always"),
    ("memory/src", "always"),
    ("module-linker/src", "always"),
    ("hypervisor/src/boot", "at boot"),
    ("guest-loader/src", "at boot"),
];

#[derive(Default)]
struct Count {
    lines: usize,
    unsafe_blocks: usize,
}

/// A table in Markdown.
pub fn report() -> Result<String> {
    let mut report =
        String::from("| Subsystem | Runs | Lines | `unsafe` blocks |\n| --- | --- | --- | --- |\n");
    let mut all = Count::default();
    let mut seen = BTreeMap::new();
    for (folder, when) in SUBSYSTEMS {
        let mut count = Count::default();
        for name in files::list(&project().join(folder))? {
            let file = Path::new(folder).join(name);
            check_name(&file, &mut seen)?;
            count_file(&file, &mut count)?;
        }
        report +=
            &format!("| `{folder}/` | {when} | {} | {} |\n", count.lines, count.unsafe_blocks);
        all.lines += count.lines;
        all.unsafe_blocks += count.unsafe_blocks;
    }
    report += &format!("| all | | {} | {} |\n", all.lines, all.unsafe_blocks);
    Ok(report)
}

/// A file's name should tell a reader which one to open.
fn check_name(file: &Path, seen: &mut BTreeMap<PathBuf, PathBuf>) -> Result<()> {
    // Every crate has these.
    if ["lib.rs", "mod.rs", "error.rs"].iter().any(|name| file.ends_with(name)) {
        return Ok(());
    }
    let name = file.file_name().unwrap_or_default();
    if let Some(other) = seen.insert(name.into(), file.into()) {
        bail!(
            "{} and {} have the same name: name one for its job",
            other.display(),
            file.display()
        );
    }
    Ok(())
}

/// Blank lines, comments and unit tests do not count.
fn count_file(file: &Path, count: &mut Count) -> Result<()> {
    let text = files::read_text(&project().join(file))?;
    ensure!(
        !file.ends_with("lib.rs") || text.contains("\n#![forbid(unsafe_code)]\n"),
        "{} does not forbid unsafe code",
        file.display()
    );
    for line in text.lines().take_while(|line| *line != "#[cfg(test)]") {
        let line = line.trim();
        if !line.is_empty() && !line.starts_with("//") {
            count.lines += 1;
            count.unsafe_blocks += line.matches("unsafe {").count();
        }
    }
    Ok(())
}
