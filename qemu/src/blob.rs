//! Reading and editing binary device trees.

use std::process::Command;

use anyhow::{Context, Result, anyhow};
use xomvisor_guest_loader::boot_files;
use xomvisor_guest_loader::config::{self, Config};
use xomvisor_guest_loader::tree::{Node, Tree, total_size};
use xomvisor_guest_loader::uefi_tree::CHOSEN_REPLACED;
use xomvisor_support::process::Run;
use xomvisor_support::{files, remark};

use crate::tree;

/// Reads a binary tree with the hypervisor's own parser and limits.
pub fn inspect<T>(bytes: &[u8], read: impl FnOnce(&Node) -> Result<T>) -> Result<T> {
    with_tree(bytes, |tree| read(&tree.root()))
}

pub fn with_tree<T>(bytes: &[u8], read: impl FnOnce(&Tree) -> Result<T>) -> Result<T> {
    const DAMAGED: &str = "it is cut short or damaged: build it again with dtc";
    let size = total_size(bytes).ok().context(DAMAGED)?;
    let mut copy = bytes.get(..size).context(DAMAGED)?.to_vec();
    let tree = Tree::open(&mut copy)?;
    tree.check()?;
    read(&tree)
}

/// Checks the settings as the hypervisor will.
pub fn validate(bytes: Vec<u8>) -> Result<Vec<u8>> {
    inspect(&bytes, |root| {
        let chosen = root.child("chosen");
        Config::read(root, chosen.as_ref()).map_err(|error| anyhow!("{error}"))?;
        Ok(())
    })?;
    Ok(bytes)
}

/// What is between a node's braces, with every value as bytes.
pub fn source_of(node: &Node) -> String {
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
pub fn overlay(contents: &str) -> Result<Vec<u8>> {
    tree::to_blob(&format!("/dts-v1/; /plugin/; &{{/}} {{ {contents} }};"))
}

pub fn apply(base: &[u8], overlay: &[u8]) -> Result<Vec<u8>> {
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
pub fn without_modules(bytes: &[u8]) -> Result<Vec<u8>> {
    remove(bytes, "--remove", &paths_in_chosen(bytes, boot_files::is_boot_file)?)
}

/// The path of each child of `/chosen` for which `is_wanted` holds.
pub fn paths_in_chosen(tree: &[u8], is_wanted: fn(&Node) -> bool) -> Result<Vec<String>> {
    inspect(tree, |root| {
        let chosen = root.child("chosen");
        let nodes = chosen.iter().flat_map(Node::children).filter(is_wanted);
        Ok(nodes.map(|node| format!("/chosen/{}", node.name())).collect())
    })
}

/// Has `fdtput` take nodes or properties out of a tree.
pub fn remove(tree: &[u8], flag: &str, arguments: &[String]) -> Result<Vec<u8>> {
    if arguments.is_empty() {
        return Ok(tree.to_vec());
    }
    let file = tempfile::NamedTempFile::new()?;
    std::fs::write(&file, tree)?;
    Command::new("fdtput").arg(flag).arg(file.path()).args(arguments).read()?;
    files::read(file.path())
}

/// An overlay that adds the settings of a tree, and nothing else.
pub fn only_settings(tree: &[u8]) -> Result<Vec<u8>> {
    let mut source = String::new();
    inspect(tree, |root| {
        for node in root.child("chosen").iter().flat_map(Node::children).filter(config::is_config) {
            source += "xomvisor {";
            for (name, value) in node.properties().filter(|(name, _)| *name != "phandle") {
                source += &format!("{name} = {};\n", tree::bytes(value));
            }
            source += "};";
        }
        Ok(())
    })?;
    overlay(&format!("chosen {{ {source} }};"))
}

/// The arguments that name the seeds in a tree, and the initrd's place. The boot loader gives its own.
pub fn properties_of_one_boot(tree: &[u8]) -> Result<Vec<String>> {
    inspect(tree, |root| {
        let Some(chosen) = root.child("chosen") else { return Ok(Vec::new()) };
        if chosen.bytes("bootargs").is_some_and(|line| line.len() > 1) {
            remark("note: the tree's bootargs are not used: give the command line to --append");
        }
        let names = CHOSEN_REPLACED.into_iter().filter(|name| chosen.has(name));
        let arguments: Vec<_> = names.map(String::from).collect();
        Ok(if arguments.is_empty() {
            arguments
        } else {
            [vec!["/chosen".into()], arguments].concat()
        })
    })
}
