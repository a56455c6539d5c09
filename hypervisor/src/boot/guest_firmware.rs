//! Writing the guest's UEFI and ACPI tables.

use xomvisor_guest_loader::Error;
use xomvisor_guest_loader::block::Block;
use xomvisor_guest_loader::guest_uefi::{self, Handover, Inputs};
use xomvisor_guest_loader::layout::Layout;

use crate::arch::cache;
use crate::arch::own_memory::{between, ram};

core::arch::global_asm!(
    include_str!("variable_services.S"),
    VARIABLES_OFFSET = const guest_uefi::VARIABLES_OFFSET,
);

unsafe extern "C" {
    safe static variable_services: [u8; 0];
    safe static variable_services_end: [u8; 0];
}

/// The code by which a stock kernel reads the copy of UEFI's variables.
pub fn code() -> &'static [u8] {
    let place = between(&variable_services, &variable_services_end);
    // SAFETY: it is among the boot code, which is mapped and never written.
    unsafe { core::slice::from_raw_parts(place.start() as *const u8, place.size() as usize) }
}

pub fn write(inputs: &Inputs, layout: &mut Layout) -> Result<Handover, Error<'static>> {
    let place = layout.allocate(guest_uefi::NAME, inputs.size_bound() as u64)?;
    // SAFETY: `allocate` gives mapped RAM that nothing else occupies.
    let handover = inputs.write(&mut Block::new(unsafe { ram(place) }, place.start()))?;
    cache::flush(place);
    cache::invalidate_instructions();
    Ok(handover)
}
