//! What the Kconfig files of a source tree say of its options.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use anyhow::Result;

use crate::host::files;

/// The options of arm64, each with those that it selects.
pub struct Declarations(BTreeMap<String, BTreeSet<String>>);

impl Declarations {
    /// Reads every Kconfig file but those of the other architectures.
    pub fn read(tree: &Path) -> Result<Self> {
        let mut declarations = Self(BTreeMap::new());
        for file in files::list(tree)? {
            let name = file.file_name().unwrap_or_default().to_string_lossy();
            let is_for_another = file.starts_with("arch")
                && !file.starts_with("arch/arm64")
                && file != Path::new("arch/Kconfig");
            if name.starts_with("Kconfig") && !is_for_another {
                declarations.add(&files::read_text(&tree.join(&file))?);
            }
        }
        Ok(declarations)
    }

    fn add(&mut self, text: &str) {
        let mut option = String::new();
        for line in text.lines() {
            match line.split_whitespace().collect::<Vec<_>>()[..] {
                ["config" | "menuconfig", name] => {
                    option = format!("CONFIG_{name}");
                    self.0.entry(option.clone()).or_default();
                }
                ["select", name] | ["select", name, "if", ..] => {
                    self.0.entry(option.clone()).or_default().insert(format!("CONFIG_{name}"));
                }
                _ => {}
            }
        }
    }

    /// Whether there is such an option.
    pub fn has(&self, option: &str) -> bool {
        self.0.contains_key(option)
    }

    /// The options that select one, on some condition or on none.
    pub fn selectors(&self, option: &str) -> Vec<&str> {
        let selecting = self.0.iter().filter(|(_, selected)| selected.contains(option));
        selecting.map(|(name, _)| name.as_str()).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_options_selectors_are_found_in_every_file_of_arm64s() {
        let tree = tempfile::tempdir().unwrap();
        let write = |file: &str, text: &str| {
            files::update(&tree.path().join(file), text.as_bytes()).unwrap();
        };
        write("lib/Kconfig.debug", "config A\n\tselect T\n\nmenuconfig B\n\tselect T if A\n");
        write("arch/Kconfig", "config T\n\thelp\n\t  select T to trace\n");
        write("arch/x86/Kconfig", "config X\n\tselect T\n");
        let declarations = Declarations::read(tree.path()).unwrap();
        assert_eq!(declarations.selectors("CONFIG_T"), ["CONFIG_A", "CONFIG_B"]);
        assert!(declarations.has("CONFIG_T") && !declarations.has("CONFIG_X"));
    }
}
