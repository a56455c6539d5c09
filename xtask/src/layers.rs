//! Checks that imports run one way: no crate has a circle of them, and the hypervisor keeps to its layers.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use serde_json::Value;
use xomvisor::host::process::Run;

use crate::imports::{self, Imports, Module};
use crate::{cargo, project};

/// The hypervisor's folders, from the top. None may import one above it, or the other on its level.
const LAYERS: [&[&str]; 5] = [&["entry"], &["boot", "trap"], &["guest"], &["drivers"], &["arch"]];

const HYPERVISOR: &str = "hypervisor/src";
/// In most crates a module may use what the modules around it define, such as the crate's error type.
/// In these, that is a circle too.
const STRICT: [&str; 2] = [HYPERVISOR, "bench/src"];

pub fn check() -> Result<()> {
    let mut problems = Vec::new();
    for root in crate_roots()? {
        let name = root.strip_prefix(project()).unwrap_or(&root);
        let mut imports = imports::of_crate(&root)?;
        if name.starts_with(HYPERVISOR) {
            check_layers(&imports)?;
        }
        if !STRICT.iter().any(|folder| name.starts_with(folder)) {
            allow_enclosing_modules(&mut imports);
        }
        for circle in circles(&imports) {
            problems.push(format!("{}: {circle}", name.display()));
        }
    }
    ensure!(problems.is_empty(), problems.join("\n"));
    Ok(())
}

/// The first file of each library, program and test in the workspace.
fn crate_roots() -> Result<Vec<PathBuf>> {
    let text = cargo("metadata").args(["--locked", "--no-deps", "--format-version=1"]).read()?;
    let metadata: Value = serde_json::from_str(&text)?;
    let mut roots = Vec::new();
    for package in metadata["packages"].as_array().context("cargo lists no packages")? {
        for target in package["targets"].as_array().context("cargo lists no targets")? {
            roots.push(target["src_path"].as_str().context("a target has no file")?.into());
        }
    }
    Ok(roots)
}

/// Forgets each import from a module's parent, from the parent of that, and so on.
fn allow_enclosing_modules(imports: &mut Imports) {
    for (module, used) in imports {
        used.retain(|other| !module.starts_with(other));
    }
}

fn check_layers(imports: &Imports) -> Result<()> {
    let level = |folder: &str| LAYERS.iter().position(|layer| layer.contains(&folder));
    for (module, used) in imports.iter().filter(|(module, _)| !module.is_empty()) {
        let own = &module[0];
        ensure!(level(own).is_some(), "hypervisor/src/{own} is in no layer: move it into one");
        for other in used.iter().filter(|other| other.first() != Some(own)) {
            ensure!(
                other.first().and_then(|folder| level(folder)) > level(own),
                "{} imports {}, which is not below it",
                module.join("::"),
                other.join("::")
            );
        }
    }
    Ok(())
}

/// Names the modules of each circle. Circles that share a module count as one.
fn circles(imports: &Imports) -> BTreeSet<String> {
    let reached: BTreeMap<_, _> =
        imports.keys().map(|module| (module, reached_from(module, imports))).collect();
    let mut circles = BTreeSet::new();
    for (start, others) in &reached {
        let members = others.iter().filter(|other| reached[*other].contains(start));
        let names: Vec<_> = members.map(|module| name_of(module)).collect();
        if !names.is_empty() {
            circles.insert(format!("{} are in a circle of imports", names.join(" and ")));
        }
    }
    circles
}

/// All that a module imports, directly or by way of others.
fn reached_from<'a>(start: &'a Module, imports: &'a Imports) -> BTreeSet<&'a Module> {
    let mut reached = BTreeSet::new();
    let mut pending = vec![start];
    while let Some(module) = pending.pop() {
        for other in &imports[module] {
            if reached.insert(other) {
                pending.push(other);
            }
        }
    }
    reached
}

fn name_of(module: &Module) -> String {
    if module.is_empty() { "the crate's root".into() } else { module.join("::") }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The imports of a crate that has these modules, each with its source.
    fn crate_of(modules: &[(&str, &str)]) -> Imports {
        let path = |name: &str| name.split_terminator("::").map(String::from).collect();
        let sources = modules.iter().map(|(name, source)| (path(name), source.to_string()));
        imports::of_sources(&sources.collect())
    }

    fn hypervisor_verdict(a: &str, b: &str, trap: &str) -> Result<(), String> {
        let imports = crate_of(&[("arch", ""), ("arch::a", a), ("arch::b", b), ("trap", trap)]);
        check_layers(&imports).map_err(|error| error.to_string())?;
        match circles(&imports).pop_first() {
            Some(circle) => Err(circle),
            None => Ok(()),
        }
    }

    fn library_has_circle(root: &str, a: &str, b: &str) -> bool {
        let mut imports = crate_of(&[("", root), ("a", a), ("b", b)]);
        allow_enclosing_modules(&mut imports);
        !circles(&imports).is_empty()
    }

    #[test]
    fn an_import_from_above_or_in_a_circle_is_named() {
        let from_below = "use crate::arch::{a, b::Y};";
        assert_eq!(hypervisor_verdict("use super::b::X;", "", from_below), Ok(()));
        assert_eq!(
            hypervisor_verdict("fn f() { crate::trap::handle() }", "", "").unwrap_err(),
            "arch::a imports trap, which is not below it"
        );
        assert_eq!(
            hypervisor_verdict("use super::b::X;", "use crate::arch::{\n    a,\n};", "")
                .unwrap_err(),
            "arch::a and arch::b are in a circle of imports"
        );
    }

    #[test]
    fn a_librarys_modules_may_use_its_root_but_the_hypervisors_may_not() {
        assert!(!library_has_circle("use a::A; pub struct Error;", "use crate::Error;", ""));
        assert!(hypervisor_verdict("use super::Error;", "", "").is_err());
    }

    #[test]
    fn a_re_export_does_not_hide_a_circle() {
        let root = "pub use a::A;\npub use self::b::{Inner as B, Other};";
        assert!(library_has_circle(root, "use crate::B;", "use crate::{A, Error};"));
        assert!(!library_has_circle(root, "use crate::B;", "use crate::Error;"));
    }

    #[test]
    fn nested_braces_do_not_hide_a_circle() {
        assert!(library_has_circle(
            "",
            "use crate::{x::{Y, Z}, b::{self, B}};",
            "use super::a::*;"
        ));
    }

    #[test]
    fn comments_and_unit_tests_import_nothing() {
        let b = "/// See [`crate::a`].\nfn f() {}\n#[cfg(test)]\nmod tests { use crate::a; }";
        assert!(!library_has_circle("", "use crate::b;", b));
    }
}
