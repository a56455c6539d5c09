//! Works out from a crate's text which of its modules import which.
//!
//! It does not parse Rust. It relies on rustfmt's layout, and on unit tests coming last in a file.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::sync::LazyLock;

use anyhow::Result;
use regex::Regex;
use xomvisor::host::files;

/// A module's path from its crate's root, such as `["trap", "abort"]`.
pub type Module = Vec<String>;
/// What each module imports or declares.
pub type Imports = BTreeMap<Module, BTreeSet<Module>>;

/// `mod name;`.
static DECLARATION: LazyLock<Regex> = LazyLock::new(|| regex(r"(?m)^(?:pub\S* )?mod (\w+);"));
/// All that lies between `use` and its semicolon.
static USE: LazyLock<Regex> = LazyLock::new(|| regex(r"(?m)^\s*(?:pub\S* )?use ([^;]+);"));
/// A path within the crate, anywhere in the code.
static PATH: LazyLock<Regex> = LazyLock::new(|| regex(r"\b(?:crate|super|self)(?:::\w+)+"));

fn regex(pattern: &str) -> Regex {
    Regex::new(pattern).expect("the pattern is valid")
}

/// The imports of the crate whose first file is `root`.
pub fn of_crate(root: &Path) -> Result<Imports> {
    let mut sources = BTreeMap::new();
    let mut pending = vec![(Module::new(), root.to_owned())];
    while let Some((module, file)) = pending.pop() {
        let source = files::read_text(&file)?;
        for declaration in DECLARATION.captures_iter(&source) {
            let child = child_of(&module, &declaration[1]);
            let place = root.with_file_name(child.join("/"));
            // A module in neither place has a `#[path]`, and belongs to another crate.
            let candidates = [place.with_extension("rs"), place.join("mod.rs")];
            if let Some(file) = candidates.into_iter().find(|file| file.exists()) {
                pending.push((child, file));
            }
        }
        sources.insert(module, source);
    }
    Ok(of_sources(&sources))
}

/// The same, from the text of each module.
pub fn of_sources(sources: &BTreeMap<Module, String>) -> Imports {
    let mut modules = BTreeMap::new();
    for (module, source) in sources {
        modules.insert(module.clone(), Mentions::read(source));
    }
    let mut imports = Imports::new();
    for (module, mentions) in &modules {
        let is_child =
            |other: &&Module| other.len() == module.len() + 1 && other.starts_with(module);
        let mut used: BTreeSet<Module> = modules.keys().filter(is_child).cloned().collect();
        for path in &mentions.paths {
            follow(&modules, module, path, &mut used);
        }
        used.remove(module);
        imports.insert(module.clone(), used);
    }
    imports
}

fn child_of(module: &Module, name: &str) -> Module {
    let mut child = module.clone();
    child.push(name.into());
    child
}

/// What the code of one module names.
#[derive(Default)]
struct Mentions {
    /// Each path, such as `super::gic::Gic`.
    paths: Vec<String>,
    /// The path behind each name that a `use` brings in. Other modules can import it by that name.
    aliases: BTreeMap<String, String>,
}

impl Mentions {
    fn read(source: &str) -> Self {
        let lines = source.lines().take_while(|line| *line != "#[cfg(test)]");
        let lines: Vec<_> = lines.filter(|line| !line.trim_start().starts_with("//")).collect();
        let code = lines.join("\n");

        let mut mentions = Self::default();
        for statement in USE.captures_iter(&code) {
            for entry in without_braces(&statement[1]) {
                let (path, alias) = entry.split_once(" as ").unwrap_or((&entry, &entry));
                let name = alias.trim_end_matches("::self").rsplit("::").next().unwrap_or_default();
                mentions.aliases.insert(name.into(), path.into());
                mentions.paths.push(path.into());
            }
        }
        for path in PATH.find_iter(&USE.replace_all(&code, "")) {
            mentions.paths.push(path.as_str().into());
        }
        mentions
    }
}

/// Turns `a::{b, c::{d, e}}` into `a::b`, `a::c::d` and `a::c::e`.
fn without_braces(tree: &str) -> Vec<String> {
    let mut paths = Vec::new();
    // What comes before each brace that is still open.
    let mut prefixes = Vec::new();
    for piece in tree.split_inclusive(['{', ',', '}']) {
        let text = piece.trim_end_matches(['{', ',', '}']).trim();
        if piece.ends_with('{') {
            prefixes.push(text);
        } else if !text.is_empty() {
            paths.push(prefixes.concat() + text);
        }
        if piece.ends_with('}') {
            prefixes.pop();
        }
    }
    paths
}

/// Adds to `used` the module that `path` leads to from `start`. If that module has only imported the
/// item itself, this also adds the module that it came from.
fn follow(
    modules: &BTreeMap<Module, Mentions>,
    start: &Module,
    path: &str,
    used: &mut BTreeSet<Module>,
) {
    let mut module = start.clone();
    let mut item = None;
    for name in path.split("::") {
        let child = child_of(&module, name);
        match name {
            "self" => {}
            "crate" => module.clear(),
            "super" => module.truncate(module.len().saturating_sub(1)),
            _ if modules.contains_key(&child) => module = child,
            _ => {
                item = Some(name);
                break;
            }
        }
    }
    // All of `start`'s own imports are followed anyway.
    if module != *start
        && let Some(item) = item
        && let Some(origin) = modules.get(&module).and_then(|it| it.aliases.get(item))
    {
        follow(modules, &module, origin, used);
    }
    used.insert(module);
}
