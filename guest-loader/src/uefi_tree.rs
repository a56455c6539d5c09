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
    let mut text = String::new();
    for unit in units.take_while(|unit| *unit != 0).take(MAX_COMMAND_LINE) {
        let letter = u8::try_from(unit).ok()?;
        if !letter.is_ascii_graphic() && !letter.is_ascii_whitespace() {
            return None;
        }
        text.push(letter.into());
    }
    // UEFI's shell starts it with the program's name.
    let (first, rest) = text.split_once(' ').unwrap_or((&text, ""));
    let is_program = !first.contains('=') && first.to_ascii_lowercase().ends_with(".efi");
    let line = if is_program { rest } else { &text }.trim();
    // Boot loaders add these to a line that would be empty.
    let is_added = |word: &str| word.starts_with("BOOT_IMAGE=") || word.starts_with("initrd=");
    if line.split_ascii_whitespace().all(is_added) {
        return None;
    }
    Some(String::from(line) + "\0")
}

/// Writes the copy to `out`.
pub fn write_tree(source: &Tree, mut facts: Facts, out: &mut [u8]) -> Result<usize, tree::Error> {
    let root = source.root();
    let mut writer = Writer::new(source, out);
    writer.begin("");
    for (name, value) in root.properties() {
        writer.property(name, value);
    }
    for child in root.children_in_full() {
        if !machine::has_type(&child, "memory") && !child.is_top("chosen") {
            copy(&child, &mut writer);
        }
    }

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
    let is_replaced = |name: &str| match name {
        "bootargs" => facts.bootargs.is_some(),
        "linux,initrd-start" | "linux,initrd-end" => facts.initrd.is_some(),
        _ => name.starts_with(PREFIX),
    };
    out.begin("chosen");
    if let Some(old) = old {
        for (name, value) in old.properties() {
            if !is_replaced(name) {
                out.property(name, value);
            }
        }
    }
    if let Some(line) = &facts.bootargs {
        out.property("bootargs", line.as_bytes());
    }
    if let Some(initrd) = facts.initrd {
        out.initrd(initrd);
    }
    out.property(SEED, facts.seed);
    if facts.secure_boot {
        out.property(SECURE_BOOT, &[]);
    }
    if let Some(old) = old {
        for child in old.children_in_full() {
            copy(&child, out);
        }
    }
    out.end();
}

fn copy(node: &Node, out: &mut Writer) {
    out.begin(node.name());
    for (name, value) in node.properties() {
        out.property(name, value);
    }
    for child in node.children_in_full() {
        copy(&child, out);
    }
    out.end();
}
