//! A pack that carries the machine's whole device tree, so that its signature covers that too.
//!
//! Only the boot loader knows how much RAM there is, and what firmware has taken of it. All else comes from
//! the pack.

use alloc::vec::Vec;

use xomvisor_memory::Region;

use crate::machine::{MAX_REGIONS, Machine};
use crate::tree::{Tree, Writer};
use crate::{Error, pack, ram_nodes, uefi_tree};

/// The most that such a tree may hold, since the completed one is in the hypervisor's pool during boot.
pub const MAX_SIZE: usize = 448 << 10;
/// More than it gains.
const GROWTH: usize = ram_nodes::SIZE_BOUND + 16 * MAX_REGIONS;

/// Whether a pack's tree describes a machine, and is not just settings.
pub fn is_whole(packed: &Tree) -> bool {
    packed.root().child("cpus").is_some()
}

/// The `packed` tree, with the RAM and the reservations of the boot loader's.
pub fn complete(packed: &Tree, loaders: &Tree) -> Result<Vec<u8>, Error<'static>> {
    if packed.content_size() > MAX_SIZE {
        return Err(pack::Error::LargeTree.into());
    }
    let mut memory = Machine::read_memory(loaders)?;
    // UEFI's memory map has left out what firmware keeps, and is better evidence than a tree without a signature.
    if uefi_tree::is_by_uefi(loaders.root().child("chosen").as_ref()) {
        memory = Machine { ram: memory.ram, ..Machine::default() };
    }
    let (known, _) = Machine::read_reserved(packed)?;
    let is_new = |region: &Region| region.size() != 0 && !known.contains(region);
    // A plain reservation would leave these in the maps.
    let forbidden: Vec<_> = memory.no_map.iter().copied().filter(is_new).collect();
    let mut reserved = memory.reserved.clone();
    reserved.retain(|region| is_new(region) && !forbidden.contains(region));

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
