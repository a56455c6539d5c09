//! The file given to `--config`: a whole device tree, a part of one, or an overlay, as source or binary.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, anyhow, bail, ensure};
use xomvisor_guest_loader::config::{self, Config};
use xomvisor_guest_loader::module_trust::Wishes;
use xomvisor_guest_loader::tree::{self as blob, Node, Tree};

use crate::{Machine, tree};
use xomvisor_support::files;
use xomvisor_support::process::Run;

const MAGIC: [u8; 4] = [0xd0, 0x0d, 0xfe, 0xed];

/// Such a file, compiled.
pub struct ConfigFile {
    path: PathBuf,
    /// Whether it describes a machine. If not, `blob` is an overlay.
    is_whole: bool,
    blob: Vec<u8>,
}

impl ConfigFile {
    /// Reads it. What it is comes from its contents, not its name.
    pub fn open(path: &Path) -> Result<Self> {
        let bytes = files::read(path)?;
        Self::parse(path, bytes).with_context(|| path.display().to_string())
    }

    fn parse(path: &Path, bytes: Vec<u8>) -> Result<Self> {
        let blob = if bytes.starts_with(&MAGIC) { bytes } else { compile(path)? };
        let is_whole = inspect(&blob, |root| Ok(root.child("cpus").is_some()))?;
        let is_overlay = inspect(&blob, |root| Ok(root.children().any(is_fragment)))?;
        let blob = if is_whole || is_overlay {
            blob
        } else {
            inspect(&blob, |root| overlay(&source_of(root)))?
        };
        Ok(Self { path: path.to_owned(), is_whole, blob })
    }

    /// The tree to boot `machine` with: QEMU's own with this laid over it, or this with the guest's
    /// files and a seed added.
    pub fn for_machine(&self, machine: &Machine) -> Result<Vec<u8>> {
        let merged = if self.is_whole {
            apply(&without_modules(&self.blob)?, &overlay(&tree::boot_nodes(machine)?)?)
        } else {
            apply(&tree::dump(machine)?, &self.blob)
        };
        merged.and_then(validate).with_context(|| self.path.display().to_string())
    }

    /// Hands `read` the settings, as the hypervisor would read them.
    pub fn settings<T>(&self, read: impl FnOnce(Config, Wishes) -> T) -> Result<T> {
        let extract = || {
            let merged = if self.is_whole { self.blob.clone() } else { self.alone()? };
            inspect(&merged, |root| {
                let chosen = root.child("chosen");
                let (config, _) =
                    Config::read(root, chosen.as_ref()).map_err(|error| anyhow!("{error}"))?;
                Ok(read(config, Wishes::read(chosen.as_ref())))
            })
        };
        extract().with_context(|| self.path.display().to_string())
    }

    /// The overlay, laid over a tree that has nothing else.
    fn alone(&self) -> Result<Vec<u8>> {
        apply(&tree::to_blob("/dts-v1/; / { chosen { }; };")?, &self.blob)
    }

    /// A tree of `/chosen/xomvisor` alone. A pack has no place for anything else.
    pub fn for_pack(&self) -> Result<Vec<u8>> {
        let extract = || {
            ensure!(
                !self.is_whole,
                "it is a whole device tree, which firmware supplies: pack only /chosen/xomvisor"
            );
            let merged = validate(self.alone()?)?;
            match inspect(&merged, |root| Ok(root.search(&mut stray)))? {
                Some(name) => bail!("a pack holds only /chosen/xomvisor: remove {name}"),
                None => Ok(merged),
            }
        };
        extract().with_context(|| self.path.display().to_string())
    }
}

/// Whether a node is one of an overlay's fragments.
fn is_fragment(node: Node) -> bool {
    node.child_names().any(|name| name == "__overlay__")
}

/// The name of something that a pack cannot hold: `node` itself, or one of its properties.
fn stray(node: &Node) -> Option<String> {
    if config::is_config(node) || node.is_top("__symbols__") {
        return None;
    }
    let leads_to_settings = node.parent().is_none() || node.is_top("chosen");
    if !leads_to_settings {
        return Some(node.name().to_owned());
    }
    // `#address-cells` and its like do no harm.
    let (name, _) = node.properties().find(|(name, _)| !name.starts_with('#'))?;
    Some(name.to_owned())
}

/// Compiles source, however an editor saved it.
fn compile(path: &Path) -> Result<Vec<u8>> {
    let text = files::read_text(path)?;
    ensure!(!text.trim().is_empty(), "it is empty: give it a /chosen/xomvisor node");
    ensure!(
        !text.lines().any(|line| line.starts_with("#include")),
        "dtc cannot follow #include: run it through cpp first, or pass the .dtb"
    );
    // The line marker makes dtc's messages name the user's file.
    let name = path.file_name().unwrap_or_default().to_string_lossy().replace(['"', '\\'], "_");
    let version = if text.contains("/dts-v1/") { "" } else { "/dts-v1/;\n" };
    let folder = std::path::absolute(path)?.with_file_name("");
    tree::to_blob_with(&format!("{version}# 1 \"{name}\"\n{text}\n"), &folder)
}

/// Reads a binary tree with the hypervisor's own parser and limits.
fn inspect<T>(bytes: &[u8], read: impl FnOnce(&Node) -> Result<T>) -> Result<T> {
    const DAMAGED: &str = "it is cut short or damaged: build it again with dtc";
    let size = blob::total_size(bytes).ok().context(DAMAGED)?;
    let mut copy = bytes.get(..size).context(DAMAGED)?.to_vec();
    let tree = Tree::open(&mut copy)?;
    tree.check()?;
    read(&tree.root())
}

/// Checks the settings as the hypervisor will.
fn validate(bytes: Vec<u8>) -> Result<Vec<u8>> {
    inspect(&bytes, |root| {
        let chosen = root.child("chosen");
        Config::read(root, chosen.as_ref()).map_err(|error| anyhow!("{error}"))?;
        Ok(())
    })?;
    Ok(bytes)
}

/// What is between a node's braces, with every value as bytes.
fn source_of(node: &Node) -> String {
    let mut source = String::new();
    for (name, value) in node.properties() {
        source += &format!("{name} = {};\n", tree::bytes(value));
    }
    for child in node.children() {
        source += &format!("{} {{\n{}}};\n", child.name(), source_of(&child));
    }
    source
}

/// An overlay that adds `contents` to the root.
fn overlay(contents: &str) -> Result<Vec<u8>> {
    tree::to_blob(&format!("/dts-v1/; /plugin/; &{{/}} {{ {contents} }};"))
}

fn apply(base: &[u8], overlay: &[u8]) -> Result<Vec<u8>> {
    let folder = tempfile::tempdir()?;
    files::update(&folder.path().join("base"), base)?;
    files::update(&folder.path().join("overlay"), overlay)?;
    let applied = Command::new("fdtoverlay")
        .current_dir(&folder)
        .args(["-i", "base", "-o", "out", "overlay"])
        .read();
    applied.ok().context("the overlay names a node or label that the tree lacks: QEMU's has no labels, so use a path, such as &{/chosen}")?;
    files::read(&folder.path().join("out"))
}

/// Removes the nodes that locate a kernel and an initrd. A tree that was dumped from QEMU has those of
/// an earlier boot.
fn without_modules(bytes: &[u8]) -> Result<Vec<u8>> {
    let stale = inspect(bytes, |root| {
        let chosen = root.child("chosen");
        let modules = chosen
            .iter()
            .flat_map(Node::children)
            .filter(xomvisor_guest_loader::boot_files::is_boot_file);
        Ok(modules.map(|node| format!("/chosen/{}", node.name())).collect::<Vec<_>>())
    })?;
    let file = tempfile::NamedTempFile::new()?;
    std::fs::write(&file, bytes)?;
    for node in stale {
        Command::new("fdtput").arg("--remove").arg(file.path()).arg(node).read()?;
    }
    files::read(file.path())
}
