//! A pack that carries the machine's whole device tree, so that its signature covers that too.
//!
//! Only the boot loader knows how much RAM there is, and what firmware has taken of it. All else comes from
//! the pack. The boot loader's tree could pass a device off as RAM, so the pack's own memory nodes are a bound.

use alloc::vec::Vec;

use xomvisor_memory::Region;

use crate::config::Config;
use crate::machine::{self, MAX_REGIONS, Memory};
use crate::tree::{Tree, Writer};
use crate::{Error, from_tree, pack, ram_nodes, uefi_tree};

/// The most that such a tree may hold, since the completed one is in the hypervisor's pool during boot.
pub const MAX_SIZE: usize = 448 << 10;
/// More than it gains.
const GROWTH: usize = ram_nodes::SIZE_BOUND + 16 * MAX_REGIONS;

/// Whether a pack's tree describes a machine, and is not just settings.
pub fn is_whole(packed: &Tree) -> bool {
    uefi_tree::has_machine(packed)
}

/// Whether a pack's settings say that only ACPI may describe the machine.
pub fn requires_acpi(packed: &Tree) -> bool {
    let root = packed.root();
    let chosen = root.child("chosen");
    Config::read(&root, chosen.as_ref()).is_ok_and(|(config, _)| config.require_acpi)
}

/// Where RAM may be. `None` if the pack's tree has no memory node, or only one that is yet to be filled in.
pub fn ram_bound(packed: &Tree) -> Result<Option<Vec<Region>>, machine::Error> {
    match from_tree::ram(&packed.root()) {
        Err(machine::Error::NoRam) => Ok(None),
        outcome => outcome.map(Some),
    }
}

/// How many bytes of the boot loader's RAM lie outside that bound.
pub fn unused_ram(packed: &Tree, loaders: &Tree) -> Result<u64, machine::Error> {
    let offered = from_tree::read_memory(loaders)?;
    Ok(offered.ram_size() - within_bound(offered, packed)?.ram_size())
}

fn within_bound(mut memory: Memory, packed: &Tree) -> Result<Memory, machine::Error> {
    let Some(bound) = ram_bound(packed)? else { return Ok(memory) };
    let offered = core::mem::take(&mut memory.ram);
    for range in bound {
        let parts = offered.iter().map(|bank| bank.within(range));
        memory.ram.extend(parts.filter(|part| part.size() != 0));
    }
    Ok(memory)
}

/// The `packed` tree, with the RAM and the reservations of the boot loader's.
pub fn complete(packed: &Tree, loaders: &Tree) -> Result<Vec<u8>, Error<'static>> {
    if packed.content_size() > MAX_SIZE {
        return Err(pack::Error::LargeTree.into());
    }
    let mut memory = within_bound(from_tree::read_memory(loaders)?, packed)?;
    let (known, known_no_map) = from_tree::read_reserved(packed)?;
    memory.reserved.retain(|region| region.size() != 0 && !known.contains(region));
    // These are left out of RAM, since a plain reservation would leave them in the maps.
    let mut forbidden = memory.no_map.clone();
    forbidden.retain(|region| !known_no_map.contains(region));
    // A reserved region escapes the wipe that follows UEFI, and so could keep a copy of the seed. It may be in
    // use too, whatever UEFI's memory map says. So it is neither wiped nor mapped.
    if uefi_tree::is_by_uefi(loaders.root().child("chosen").as_ref()) {
        forbidden.extend(&memory.reserved);
    }
    let mut reserved = memory.reserved.clone();
    reserved.retain(|region| !forbidden.contains(region));

    let mut out = Vec::new();
    let bound = packed.content_size() + GROWTH;
    out.try_reserve_exact(bound).map_err(xomvisor_memory::Error::from)?;
    out.resize(bound, 0);
    let root = packed.root();
    let mut writer = Writer::reserving(&reserved, packed, &mut out);
    writer.begin("");
    for (name, value) in root.properties() {
        writer.property(name, value);
    }
    for child in root.children_in_full() {
        if !ram_nodes::is_ram(&child) {
            writer.copy(&child);
        }
    }
    ram_nodes::write(memory.ram_without(&forbidden), &loaders.root(), root.cells(), &mut writer);
    writer.end();
    let size = writer.finish()?;
    out.truncate(size);
    Ok(out)
}
