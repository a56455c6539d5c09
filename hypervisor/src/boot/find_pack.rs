//! What `xomvisor pack` has put after the hypervisor's memory.

use core::ops::Range;

use xomvisor_guest_loader::Error;
use xomvisor_guest_loader::boot_files::BootFiles;
use xomvisor_guest_loader::layout::{self, Layout};
use xomvisor_guest_loader::machine::Machine;
use xomvisor_guest_loader::pack;
use xomvisor_memory::{Own, Region};

use super::own_map;
use crate::arch::own_memory::{image, ram};

/// A pack that has passed its checks.
pub struct Pack {
    /// Its files, which are not yet claimed.
    pub files: BootFiles<'static>,
    /// Its device tree, if it has one.
    pub config: Option<Region>,
}

/// `None` unless the hypervisor's header gives a size beyond its own.
pub fn find(
    machine: &Machine,
    tree: Region,
    layout: &mut Layout,
) -> Result<Option<Pack>, Error<'static>> {
    const NAME: &str = "the packed file";
    let own = image();
    // SAFETY: the image starts with its header, which is mapped. A volatile read may be of address 0.
    let header = unsafe { (own.start() as *const [u8; 64]).read_volatile() };
    let size = pack::image_size(&header).unwrap_or(0).saturating_sub(own.size());
    if size == 0 {
        return Ok(None);
    }
    let whole = Region::new(own.end(), size).ok_or(pack::Error::Damaged)?;
    if !machine.is_ram(whole) {
        return Err(layout::Error::OutsideRam(NAME, whole).into());
    }
    if whole.overlaps(tree) {
        return Err(layout::Error::Overlap(NAME, whole, "the device tree", tree).into());
    }
    own_map::map(whole, Own::Data)?;
    // SAFETY: it is mapped RAM, clear of all else that is in use.
    let parts = pack::read(unsafe { ram(whole) })?;
    let place = |part: Range<usize>| {
        if part.is_empty() {
            return None;
        }
        Region::new(whole.start() + part.start as u64, part.len() as u64)
    };
    // The kernel and the initrd are claimed later, as any boot loader's are.
    layout.claim(NAME, place(0..parts.bootargs.end).ok_or(pack::Error::Damaged)?)?;
    let files = BootFiles {
        kernel: place(parts.kernel).ok_or(pack::Error::Damaged)?,
        initrd: place(parts.initrd),
        // SAFETY: it has just been claimed, and no other part overlaps it.
        bootargs: place(parts.bootargs).map(|text| &*unsafe { ram(text) }),
    };
    Ok(Some(Pack { files, config: place(parts.config) }))
}
