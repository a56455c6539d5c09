//! What the hypervisor has a TPM measure: all that decides the guest's protection, and is not in the pack.
//! Firmware has measured the pack itself. The host works out the expected values with this same code.
//!
//! Each event is a line of text, and its digest is that of the text. `docs/attestation.md` gives the format.

use alloc::format;
use alloc::string::String;
use core::fmt::Write;

use sha2::{Digest, Sha256};

use crate::acpi::table_set::TableSet;
use crate::boot_files::{BootFiles, is_boot_file};
use crate::tree::{Node, Tree};
use crate::{config, guest_tree, ram_nodes};

/// The PCR that the events extend. Neither GRUB, shim nor Linux uses it.
pub const PCR: u32 = 13;

/// Starts each event. The number is the version of the format.
pub const PREFIX: &str = "xomvisor 1";

/// What a boot has beside its pack.
pub struct Inputs<'a> {
    /// The boot loader's device tree. It may be left out if the pack has the machine's.
    pub tree: Option<&'a Tree<'a>>,
    /// Firmware's ACPI tables, if those describe the machine.
    pub acpi: Option<&'a TableSet<'a>>,
    /// The pack has the machine's tree.
    pub is_tree_packed: bool,
    /// The boot loader's command line, without a final NUL.
    pub command_line: &'a [u8],
    /// The boot loader's initial RAM disk.
    pub initrd: Initrd<'a>,
    /// Secure Boot is on, which decides how far the boot loader is trusted.
    pub is_secure_boot: bool,
    /// Firmware or the CPU gives entropy, so that the seeds in the tree do not decide the keys.
    pub has_entropy: bool,
}

/// Where the boot loader has an initial RAM disk.
#[derive(Clone, Copy)]
pub enum Initrd<'a> {
    /// Nowhere.
    None,
    /// In these bytes, which it has handed over.
    Loaded(&'a [u8]),
    /// At an address in its tree, where it could still change. No expected value stands for that.
    InTree,
}

impl<'a> Initrd<'a> {
    /// The one that the guest would get, given `/chosen` and any that has been handed over. That takes the place
    /// of the properties for an initrd, but not of a node for one.
    pub fn choose(chosen: Option<&Node>, loaded: Option<&'a [u8]>) -> Self {
        let has_node = chosen.is_some_and(|it| it.children().any(|node| is_boot_file(&node)));
        let is_named = chosen.is_some_and(|it| BootFiles::initrd(it) != Ok(None));
        match loaded {
            _ if has_node => Self::InTree,
            Some(bytes) => Self::Loaded(bytes),
            None if is_named => Self::InTree,
            None => Self::None,
        }
    }
}

impl Inputs<'_> {
    /// The events, in order.
    pub fn events(&self) -> [String; 6] {
        let tree = match (self.acpi, self.tree) {
            _ if self.is_tree_packed => "in the pack".into(),
            (Some(tables), _) => format!("ACPI {}", to_text(tables.hash())),
            (None, Some(tree)) => tree_digest(tree),
            (None, None) => "none".into(),
        };
        let initrd = match self.initrd {
            Initrd::None => "none".into(),
            Initrd::Loaded(bytes) => to_text(Sha256::new_with_prefix(bytes)),
            Initrd::InTree => "not measured".into(),
        };
        let entropy = if self.has_entropy { "from the machine" } else { "from the tree alone" };
        [
            format!("{PREFIX} settings: {}", settings_digest(self.tree)),
            format!("{PREFIX} tree: {tree}"),
            format!("{PREFIX} command line: {}", self.command_line.escape_ascii()),
            format!("{PREFIX} initrd: {initrd}"),
            format!("{PREFIX} entropy: {entropy}"),
            format!("{PREFIX} secure boot: {}", if self.is_secure_boot { "on" } else { "off" }),
        ]
    }
}

fn to_text(hash: Sha256) -> String {
    let mut text = String::from("sha256:");
    for byte in hash.finalize() {
        let _ = write!(text, "{byte:02x}");
    }
    text
}

/// The kinds of field that are hashed.
#[derive(Clone, Copy)]
enum Field {
    Node = 1,
    End = 2,
    Property = 3,
    Value = 4,
    Reservation = 5,
}

/// With its kind and its length before each field, no two trees give the same bytes.
fn add(hash: &mut Sha256, field: Field, bytes: &[u8]) {
    hash.update([field as u8]);
    hash.update((bytes.len() as u32).to_be_bytes());
    hash.update(bytes);
}

fn add_node(hash: &mut Sha256, node: &Node) {
    let is_chosen = node.is_top("chosen");
    // A boot loader adds this node if there is none, so an empty one must count for nothing.
    if is_chosen && is_empty_chosen(node) {
        return;
    }
    add(hash, Field::Node, node.name().as_bytes());
    for (name, value) in node.properties() {
        if !(is_chosen && guest_tree::is_for_one_boot(name)) {
            add(hash, Field::Property, name.as_bytes());
            add(hash, Field::Value, value);
        }
    }
    for child in node.children_in_full() {
        // UEFI's memory map takes the place of the nodes for RAM.
        let is_ram =
            node.parent().is_none() && ram_nodes::is_ram(&child) && !child.is_top("chosen");
        if !is_ram && !config::is_config(&child) {
            add_node(hash, &child);
        }
    }
    add(hash, Field::End, &[]);
}

fn is_empty_chosen(node: &Node) -> bool {
    node.properties().all(|(name, _)| guest_tree::is_for_one_boot(name))
        && node.children().all(|child| config::is_config(&child))
}

fn tree_digest(tree: &Tree) -> String {
    let mut hash = Sha256::new();
    for region in tree.reservations() {
        let bounds = [region.start(), region.end()].map(u64::to_be_bytes);
        add(&mut hash, Field::Reservation, bounds.as_flattened());
    }
    add_node(&mut hash, &tree.root());
    to_text(hash)
}

fn settings_digest(tree: Option<&Tree>) -> String {
    let mut hash = None;
    if let Some(tree) = tree {
        let root = tree.root();
        for top in root.children_in_full() {
            for node in top.children_in_full().filter(config::is_config) {
                add_node(hash.get_or_insert_with(Sha256::new), &node);
            }
        }
    }
    hash.map_or("none beside the pack's".into(), to_text)
}
