//! The hypervisor's own view of RAM.
//!
//! It leaves out what firmware has marked `no-map`, where even a speculative read can be fatal. Only a file
//! that the boot loader has put there is mapped.

use xomvisor_guest_loader::Error;
use xomvisor_guest_loader::layout::Layout;
use xomvisor_guest_loader::machine::Machine;
use xomvisor_memory::{Own, Region};

use crate::arch::{layout, mmu};

/// Checks that the hypervisor and the tree lie apart in RAM, and maps RAM.
pub fn start(machine: &Machine, tree: Region) -> Result<Layout<'_>, Error<'static>> {
    let mut layout = Layout::new(machine);
    layout.claim("xomvisor", layout::image())?;
    layout.claim("the device tree", tree)?;
    map_ram(machine, &machine.no_map)?;
    Ok(layout)
}

/// Maps all of RAM but `holes`.
pub fn map_ram(machine: &Machine, holes: &[Region]) -> Result<(), Error<'static>> {
    Ok(machine.ram_without(holes).into_iter().try_for_each(|part| mmu::map(part, Own::Data))?)
}

/// Claims and maps a file that the boot loader has loaded.
pub fn file(layout: &mut Layout, name: &'static str, place: Region) -> Result<(), Error<'static>> {
    layout.claim(name, place)?;
    Ok(mmu::map(place, Own::Data)?)
}
