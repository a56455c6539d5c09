//! The record of UEFI's tables and variables, which `efi_record.rs` has left. There is no console yet.

use xomvisor_guest_loader::firmware_record::{Item, Record};
use xomvisor_guest_loader::tree::Tree;
use xomvisor_guest_loader::{Error, layout, uefi_tree};
use xomvisor_memory::{Own, Region};

use super::own_map;
use crate::arch::own_memory::{image, ram};

/// What messages call it.
pub const NAME: &str = "the copy of firmware's tables";

/// One that is not claimed yet.
#[derive(Clone, Copy)]
pub struct Found {
    pub place: Region,
    pub record: Record<'static>,
}

impl Found {
    pub fn has_acpi(&self) -> bool {
        self.record.find(Item::AcpiTable).is_some()
    }
}

/// `None` unless this is a boot by UEFI. The boot loader's tree is at `tree_place`.
pub fn find(loaders: &Tree, tree_place: Region) -> Result<Option<Found>, Error<'static>> {
    let root = loaders.root();
    let Some(place) = uefi_tree::place_of(uefi_tree::RECORD, root.child("chosen").as_ref()) else {
        return Ok(None);
    };
    if place.start() == 0 {
        return Err(layout::Error::AtZero(NAME).into());
    }
    for (name, other) in [("xomvisor", image()), ("the device tree", tree_place)] {
        if place.overlaps(other) {
            return Err(layout::Error::Overlap(NAME, place, name, other).into());
        }
    }
    own_map::map(place, Own::Data)?;
    // SAFETY: it is mapped, and is claimed before anything is placed in RAM.
    Ok(Some(Found { place, record: Record(unsafe { ram(place) }) }))
}
