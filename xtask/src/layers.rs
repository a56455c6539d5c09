//! Holds the imports of the hypervisor and of the benchmark to one direction.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Result, bail, ensure};
use regex::Regex;
use xomvisor::host::files;

use crate::project;

/// The hypervisor's folders, from the top. None may import one above it, or the other on its level.
const LAYERS: [&[&str]; 5] = [&["entry"], &["boot", "trap"], &["guest"], &["drivers"], &["arch"]];

/// A module's path from its crate's root, such as `["trap", "abort"]`.
type Module = Vec<String>;
/// What each module imports or declares.
type Imports = BTreeMap<Module, BTreeSet<Module>>;

pub fn check() -> Result<()> {
    let hypervisor = imports(&read_modules("hypervisor/src")?)?;
    check_layers(&hypervisor)?;
    check_no_circle(&hypervisor)?;
    check_no_circle(&imports(&read_modules("bench/src")?)?)
}

fn read_modules(folder: &str) -> Result<BTreeMap<Module, String>> {
    let (folder, mut modules) = (project().join(folder), BTreeMap::<Module, String>::new());
    for file in files::list(&folder)? {
        let name = file.display().to_string();
        let Some(path) = name.strip_suffix(".rs") else { continue };
        let names = path.split('/').filter(|name| !["mod", "lib", "main"].contains(name));
        let source = modules.entry(names.map(Into::into).collect()).or_default();
        *source += &files::read_text(&folder.join(&file))?;
    }
    Ok(modules)
}

fn imports(modules: &BTreeMap<Module, String>) -> Result<Imports> {
    let path = Regex::new(r"\b(crate|super|self)::((?:\w+::)*)(\{[^;]*\}|\w+)")?;
    let mut imports = Imports::new();
    for (module, source) in modules {
        let lines = source.lines().take_while(|line| *line != "#[cfg(test)]");
        let code: String = lines.filter(|line| !line.trim_start().starts_with("//")).collect();
        let is_child =
            |other: &&Module| other.len() == module.len() + 1 && other.starts_with(module);
        let mut used: BTreeSet<Module> = modules.keys().filter(is_child).cloned().collect();
        for (_, [start, middle, end]) in path.captures_iter(&code).map(|found| found.extract()) {
            let base = match start {
                "crate" => &[],
                "super" => &module[..module.len().saturating_sub(1)],
                _ => &module[..],
            };
            for last in end.trim_matches(['{', '}']).split(',').filter(|last| !last.is_empty()) {
                let names = middle.split_terminator("::").chain(last.trim().split("::"));
                let mut target: Module =
                    base.iter().cloned().chain(names.map(Into::into)).collect();
                // What is left once the names of items are gone.
                while !modules.contains_key(&target) && target.pop().is_some() {}
                used.insert(target);
            }
        }
        used.remove(module);
        imports.insert(module.clone(), used);
    }
    Ok(imports)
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

fn check_no_circle(imports: &Imports) -> Result<()> {
    for start in imports.keys() {
        let (mut reached, mut pending) = (BTreeSet::new(), vec![start]);
        while let Some(module) = pending.pop() {
            if imports[module].contains(start) {
                bail!("{} and {} are in a circle of imports", start.join("::"), module.join("::"));
            }
            pending.extend(imports[module].iter().filter(|other| reached.insert(*other)));
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn verdict(sources: [&str; 3]) -> Result<(), String> {
        let names = [&["arch", "a"][..], &["arch", "b"], &["trap"]];
        let names = names.map(|names| names.iter().map(ToString::to_string).collect());
        let mut modules: BTreeMap<_, _> = names.into_iter().zip(sources.map(Into::into)).collect();
        modules.insert(vec!["arch".into()], String::new());
        let imports = imports(&modules).unwrap();
        check_layers(&imports).and(check_no_circle(&imports)).map_err(|error| error.to_string())
    }

    #[test]
    fn an_import_from_above_or_in_a_circle_is_named() {
        assert_eq!(verdict(["use super::b::X;", "", "use crate::arch::{a, b::Y};"]), Ok(()));
        assert_eq!(
            verdict(["fn f() { crate::trap::handle() }", "", ""]).unwrap_err(),
            "arch::a imports trap, which is not below it"
        );
        assert_eq!(
            verdict(["use super::b::X;", "use crate::arch::{\n    a,\n};", ""]).unwrap_err(),
            "arch::a and arch::b are in a circle of imports"
        );
    }
}
