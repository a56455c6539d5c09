//! The hypervisor's own view of RAM.
//!
//! It leaves out what firmware has marked `no-map`, where even a speculative read can be fatal. Only a file
//! that the boot loader has put there is mapped.

use xomvisor_guest_loader::Error;
use xomvisor_guest_loader::boot_files::BootFiles;
use xomvisor_guest_loader::layout::Layout;
use xomvisor_guest_loader::machine::{self, Memory};
use xomvisor_memory::{Own, Region};

use super::own_map;
use crate::arch::{own_memory, pool};

/// More than boot allocates without a way to fail, from here until the pool gets the rest of its memory.
const POOL_MARGIN: u64 = 256 << 10;

/// Checks that the hypervisor and the tree lie apart in RAM, and maps RAM.
pub fn start(memory: &Memory, tree: Region) -> Result<Layout<'_>, Error<'static>> {
    let mut layout = Layout::new(memory);
    layout.claim("xomvisor", own_memory::image())?;
    layout.claim("the device tree", tree)?;
    map_ram(memory, &memory.no_map)?;
    if pool::free() < POOL_MARGIN {
        return Err(machine::Error::Scattered.into());
    }
    Ok(layout)
}

/// Maps all of RAM but `holes`.
pub fn map_ram(memory: &Memory, holes: &[Region]) -> Result<(), Error<'static>> {
    for part in memory.ram_without(holes) {
        own_map::map(part, Own::Data)?;
    }
    Ok(())
}

/// Claims and maps the guest's files, and any log of measurements.
pub fn files(
    layout: &mut Layout,
    files: &BootFiles,
    event_log: Option<Region>,
) -> Result<(), Error<'static>> {
    if files.kernel.start() == 0 {
        return Err(xomvisor_guest_loader::layout::Error::AtZero("the kernel").into());
    }
    file(layout, "the kernel", files.kernel)?;
    if let Some(initrd) = files.initrd {
        file(layout, "the initrd", initrd)?;
    }
    if let Some(log) = event_log {
        file(layout, "the TPM's event log", log)?;
    }
    Ok(())
}

fn file(layout: &mut Layout, name: &'static str, place: Region) -> Result<(), Error<'static>> {
    layout.claim(name, place)?;
    Ok(own_map::map(place, Own::Data)?)
}
