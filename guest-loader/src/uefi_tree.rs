//! Puts what UEFI knows into a copy of its device tree, which then boots as any boot loader's would.

use alloc::string::String;
use alloc::vec::Vec;

use xomvisor_memory::Region;

use crate::tree::{self, Cells, Node, Tree, Writer};
use crate::{clock, config, ram_nodes};

/// What the names of the properties below start with. They are in `/chosen`, and the guest gets none.
pub const PREFIX: &str = "xomvisor,uefi-";
/// Bytes from UEFI's random number generator. It is there, if empty, on every boot by UEFI.
pub const SEED: &str = "xomvisor,uefi-seed";
/// It is there if Secure Boot is on.
pub const SECURE_BOOT: &str = "xomvisor,uefi-secure-boot";
/// A random number, by which the kernel is placed in RAM.
pub const PLACE: &str = "xomvisor,uefi-place";
/// The address and the size of a copy of firmware's log of measurements, in 64 bits each.
pub const EVENT_LOG: &str = "xomvisor,uefi-event-log";
/// The same, for the [record](crate::firmware_record) of firmware's tables and variables.
pub const RECORD: &str = "xomvisor,uefi-record";

/// The properties of `/chosen` that the guest never gets as they are.
pub const CHOSEN_REPLACED: [&str; 5] =
    ["bootargs", "linux,initrd-start", "linux,initrd-end", "rng-seed", "kaslr-seed"];

/// No more of a command line is read. It is twice what Linux takes, so one that is cut here is refused later.
const MAX_COMMAND_LINE: usize = 4096;
/// More than the copy gains.
pub const GROWTH: usize = MAX_COMMAND_LINE + ram_nodes::SIZE_BOUND + 1024;

/// A tree of version 17 with an empty root and no reservation.
const EMPTY: [u32; 18] = [0xd00d_feed, 72, 56, 72, 40, 17, 16, 0, 0, 16, 0, 0, 0, 0, 1, 0, 2, 9];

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
    /// A random number that need not stay secret.
    pub place: Option<u64>,
    /// Whether firmware has checked the file's signature.
    pub secure_boot: bool,
    /// What [`clock::base`] has made of its clock.
    pub clock_base: Option<u64>,
    /// The copy of its log of measurements.
    pub event_log: Option<Region>,
    /// The record of its tables and variables.
    pub record: Option<Region>,
}

/// The command line in load options, with a final NUL. Firmware may put anything there.
pub fn command_line(options: &[u8]) -> Option<String> {
    let units = options.as_chunks().0.iter().map(|unit| u16::from_le_bytes(*unit));
    let mut text = String::new();
    for letter in char::decode_utf16(units.take_while(|unit| *unit != 0)) {
        let letter = letter.ok()?;
        // Every word that Linux knows starts in ASCII, and few binary values do.
        if letter.is_control() && !letter.is_ascii_whitespace()
            || text.is_empty() && !letter.is_ascii()
        {
            return None;
        }
        text.push(letter);
        if text.len() >= MAX_COMMAND_LINE {
            return Some(text + "\0");
        }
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

/// Refuses a tree of which the copy would keep another `/chosen` than the one that is measured.
pub fn check_chosen(source: &Tree) -> Result<(), &'static str> {
    let root = source.root();
    if root.children_in_full().filter(|child| child.is_top("chosen")).count() > 1 {
        return Err("the device tree has more than one node called chosen: keep one");
    }
    Ok(())
}

/// Whether a tree describes a machine. GRUB makes one up that has only `/chosen` where firmware has none.
pub fn has_machine(tree: &Tree) -> bool {
    tree.root().child("cpus").is_some()
}

/// Writes the tree for a machine that has none to `out`. Of one that the boot loader has made up, it keeps only what
/// is measured apart: the command line, the initrd, the seeds and the settings.
pub fn write_stub(made_up: Option<&Tree>, out: &mut [u8]) -> Result<usize, tree::Error> {
    let mut empty = EMPTY.map(u32::to_be_bytes);
    let empty = Tree::open(empty.as_flattened_mut())?;
    let mut writer = Writer::new(&empty, out);
    writer.begin("");
    writer.property("#address-cells", &2_u32.to_be_bytes());
    writer.property("#size-cells", &2_u32.to_be_bytes());
    writer.begin("chosen");
    let root = made_up.map(Tree::root);
    if let Some(chosen) = root.as_ref().and_then(|root| root.child("chosen")) {
        for name in CHOSEN_REPLACED {
            if let Some(value) = chosen.bytes(name) {
                writer.property(name, value);
            }
        }
        for settings in chosen.children_in_full().filter(config::is_config) {
            writer.copy(&settings);
        }
    }
    writer.end();
    writer.end();
    writer.finish()
}

/// Writes the copy to `out`.
pub fn write_tree(source: &Tree, facts: Facts, out: &mut [u8]) -> Result<usize, tree::Error> {
    let root = source.root();
    let mut writer = Writer::new(source, out);
    writer.begin("");
    for (name, value) in root.properties() {
        writer.property(name, value);
    }
    for child in root.children_in_full() {
        if !ram_nodes::is_ram(&child) && !child.is_top("chosen") {
            writer.copy(&child);
        }
    }
    ram_nodes::write(facts.ram.clone(), &root, root.cells(), &mut writer);
    write_chosen(root.child("chosen").as_ref(), &facts, &mut writer);
    writer.end();
    writer.finish()
}

fn write_chosen(old: Option<&Node>, facts: &Facts, out: &mut Writer) {
    let is_replaced = |name: &str| match name {
        "bootargs" => facts.bootargs.is_some(),
        "linux,initrd-start" | "linux,initrd-end" => facts.initrd.is_some(),
        clock::BASE => true,
        // With it, this node could pass for RAM.
        "device_type" => true,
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
    if let Some(number) = facts.place {
        out.property(PLACE, &number.to_be_bytes());
    }
    if let Some(seconds) = facts.clock_base {
        out.property(clock::BASE, &seconds.to_be_bytes());
    }
    if let Some(log) = facts.event_log {
        out.property(EVENT_LOG, &Cells::WIDE.encode(&[log]));
    }
    if let Some(record) = facts.record {
        out.property(RECORD, &Cells::WIDE.encode(&[record]));
    }
    if facts.secure_boot {
        out.property(SECURE_BOOT, &[]);
    }
    if let Some(old) = old {
        for child in old.children_in_full() {
            out.copy(&child);
        }
    }
    out.end();
}

/// Whether this `/chosen` says that Secure Boot is on.
pub fn is_secure_boot(chosen: Option<&Node>) -> bool {
    chosen.is_some_and(|chosen| chosen.has(SECURE_BOOT))
}

/// Whether this `/chosen` is of a boot by UEFI.
pub fn is_by_uefi(chosen: Option<&Node>) -> bool {
    chosen.is_some_and(|chosen| chosen.has(SEED))
}

/// Where this `/chosen` has [`EVENT_LOG`] or [`RECORD`].
pub fn place_of(name: &str, chosen: Option<&Node>) -> Option<Region> {
    Cells::WIDE.regions(chosen?.bytes(name)?).next().filter(|place| place.size() != 0)
}
