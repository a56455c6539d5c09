//! The file given to `--config`: a whole device tree, a part of one, or an overlay, as source or binary.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
use xomvisor_guest_loader::config::{self, Config};
use xomvisor_guest_loader::module_trust::Wishes;
use xomvisor_guest_loader::tree::Node;
use xomvisor_guest_loader::{pack, packed_tree};
use xomvisor_support::files;

use crate::blob::{
    apply, inspect, only_settings, overlay, paths_in_chosen, properties_of_one_boot, remove,
    source_of, validate, with_tree, without_modules,
};
use crate::{Machine, tree};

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
        Self::from_bytes(path, files::read_at_most(path, files::MAX_SETTINGS_SIZE)?)
    }

    /// The same, for what has been read from `path`.
    pub fn from_bytes(path: &Path, bytes: Vec<u8>) -> Result<Self> {
        Self::parse(path, bytes).with_context(|| path.display().to_string())
    }

    /// Whether it describes a machine, and is not just a part of a tree.
    pub fn is_whole(&self) -> bool {
        self.is_whole
    }

    fn parse(path: &Path, bytes: Vec<u8>) -> Result<Self> {
        let blob = if bytes.starts_with(&MAGIC) { bytes } else { compile(path, &bytes)? };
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

    /// The names of the properties in its `/chosen/xomvisor`.
    pub fn setting_names(&self) -> Result<Vec<String>> {
        let merged = if self.is_whole { self.blob.clone() } else { self.alone()? };
        inspect(&merged, |root| {
            let chosen = root.child("chosen");
            let nodes = chosen.iter().flat_map(Node::children).filter(config::is_config);
            Ok(nodes.flat_map(|node| node.properties()).map(|(name, _)| name.into()).collect())
        })
    }

    /// The overlay, laid over a tree that has nothing else.
    fn alone(&self) -> Result<Vec<u8>> {
        apply(&tree::to_blob("/dts-v1/; / { chosen { }; };")?, &self.blob)
    }

    /// A tree of `/chosen/xomvisor` alone, for a pack. Anything else in the file is an error.
    pub fn for_pack(&self) -> Result<Vec<u8>> {
        let extract = || {
            ensure!(
                !self.is_whole,
                "it is a whole device tree: give it to --dtb, or pack only /chosen/xomvisor"
            );
            let merged = validate(self.alone()?)?;
            match inspect(&merged, |root| Ok(root.search(&mut stray)))? {
                Some(name) => bail!("a pack holds only /chosen/xomvisor: remove {name}"),
                None => Ok(merged),
            }
        };
        extract().with_context(|| self.path.display().to_string())
    }

    /// A whole tree for a pack, without what belongs to one boot. `settings` replace any that it has.
    pub fn for_pack_with(&self, settings: Option<&Self>) -> Result<Vec<u8>> {
        let settings = settings.map(Self::for_pack).transpose()?;
        let extract = || {
            ensure!(self.is_whole, "it has no /cpus: pass a whole board's tree");
            let mut tree = without_modules(&self.blob)?;
            tree = remove(&tree, "--delete", &properties_of_one_boot(&tree)?)?;
            if let Some(settings) = settings {
                tree = remove(&tree, "--remove", &paths_in_chosen(&tree, config::is_config)?)?;
                tree = apply(&tree, &only_settings(&settings)?)?;
            }
            let size = with_tree(&tree, |tree| Ok(tree.content_size()))?;
            ensure!(size <= packed_tree::MAX_SIZE, pack::Error::LargeTree);
            validate(tree)
        };
        extract().with_context(|| self.path.display().to_string())
    }

    /// Its settings, without any machine that it describes.
    pub fn without_machine(self) -> Result<Self> {
        if !self.is_whole {
            return Ok(self);
        }
        Ok(Self { blob: only_settings(&self.blob)?, is_whole: false, ..self })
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
fn compile(path: &Path, source: &[u8]) -> Result<Vec<u8>> {
    let text = files::decode_text(source);
    ensure!(!text.contains('\0'), "it is neither text nor a binary tree: pass a .dts or a .dtb");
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
