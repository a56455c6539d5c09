//! Puts what UEFI knows into a copy of its device tree, which then boots as any boot loader's would.

use alloc::string::String;
use alloc::vec::Vec;

use xomvisor_memory::Region;

use crate::machine::{self, MAX_REGIONS};
use crate::tree::{self, Node, Tree, Writer};

/// What the names of the properties below start with. They are in `/chosen`, and the guest gets none.
pub const PREFIX: &str = "xomvisor,uefi-";
/// Bytes from UEFI's random number generator. It is there, if empty, on every boot by UEFI.
pub const SEED: &str = "xomvisor,uefi-seed";
/// It is there if Secure Boot is on.
pub const SECURE_BOOT: &str = "xomvisor,uefi-secure-boot";

/// The longest command line, which is twice what Linux takes.
const MAX_COMMAND_LINE: usize = 4096;
/// More than the copy gains.
pub const GROWTH: usize = MAX_COMMAND_LINE + 32 * MAX_REGIONS + 1024;

/// What UEFI has said.
#[derive(Default)]
pub struct Facts<'a> {
    /// The RAM that is free once boot services have ended. The rest, runtime services included, is in no map.
    pub ram: Vec<Region>,
    /// What [`command_line`] has found.
    pub bootargs: Option<String>,
    /// The initial RAM disk.
    pub initrd: Option<Region>,
    /// Random bytes.
    pub seed: &'a [u8],
    /// Whether firmware has checked the file's signature.
    pub secure_boot: bool,
}

/// The command line in load options, with a final NUL. Firmware may put anything there.
pub fn command_line(options: &[u8]) -> Option<String> {
    let units = options.as_chunks().0.iter().map(|unit| u16::from_le_bytes(*unit));
    let letters = char::decode_utf16(units.take_while(|unit| *unit != 0).take(MAX_COMMAND_LINE));
    let is_text = |letter: &char| letter.is_ascii_graphic() || letter.is_ascii_whitespace();
    let text: String = letters.map(|letter| letter.ok().filter(is_text)).collect::<Option<_>>()?;
    // UEFI's shell starts it with the program's name.
    let (first, rest) = text.split_once(' ').unwrap_or((&text, ""));
    let is_program = !first.contains('=') && first.to_ascii_lowercase().ends_with(".efi");
    let line = if is_program { rest } else { &text }.trim();
    // Boot loaders add these to a line that would be empty.
    let is_added = |word: &str| word.starts_with("BOOT_IMAGE=") || word.starts_with("initrd=");
    (!line.split_ascii_whitespace().all(is_added)).then(|| String::from(line) + "\0")
}

/// Writes the copy to `out`.
pub fn write_tree(source: &Tree, mut facts: Facts, out: &mut [u8]) -> Result<usize, tree::Error> {
    let (root, mut writer) = (source.root(), Writer::new(source, out));
    writer.begin("");
    root.properties().for_each(|(name, value)| writer.property(name, value));
    let is_kept = |node: &Node| !machine::has_type(node, "memory") && !node.is_top("chosen");
    root.children_in_full().filter(is_kept).for_each(|child| copy(&child, &mut writer));

    machine::join(&mut facts.ram);
    // One too many is refused later, when there is a console to say so.
    facts.ram.truncate(MAX_REGIONS + 1);
    writer.begin("memory");
    writer.property("device_type", b"memory\0");
    writer.property("reg", &root.cells().encode(&facts.ram));
    writer.end();

    write_chosen(root.child("chosen").as_ref(), &facts, &mut writer);
    writer.end();
    writer.finish()
}

fn write_chosen(old: Option<&Node>, facts: &Facts, out: &mut Writer) {
    let line = &facts.bootargs;
    let is_replaced = |name: &str| match name {
        "bootargs" => line.is_some(),
        "linux,initrd-start" | "linux,initrd-end" => facts.initrd.is_some(),
        _ => name.starts_with(PREFIX),
    };
    out.begin("chosen");
    let kept = old.into_iter().flat_map(Node::properties).filter(|(name, _)| !is_replaced(name));
    kept.for_each(|(name, value)| out.property(name, value));
    line.iter().for_each(|line| out.property("bootargs", line.as_bytes()));
    facts.initrd.into_iter().for_each(|initrd| out.initrd(initrd));
    out.property(SEED, facts.seed);
    if facts.secure_boot {
        out.property(SECURE_BOOT, &[]);
    }
    old.into_iter().flat_map(Node::children_in_full).for_each(|child| copy(&child, out));
    out.end();
}

fn copy(node: &Node, out: &mut Writer) {
    out.begin(node.name());
    node.properties().for_each(|(name, value)| out.property(name, value));
    node.children_in_full().for_each(|child| copy(&child, out));
    out.end();
}
