//! Finding out whether the boot before this one was halted, and preparing for this one to be.

use alloc::string::String;

use xomvisor_console::halt_record;
use xomvisor_guest_loader::halt_places;
use xomvisor_guest_loader::layout::Layout;
use xomvisor_guest_loader::machine::Memory;
use xomvisor_memory::Region;

use crate::arch::cache;
use crate::arch::own_memory::ram;
use crate::drivers::ending;

/// The reason, or nothing. It is erased, so that only this boot reports it.
pub fn take(memory: &Memory, layout: &Layout) -> String {
    let free = layout.free();
    let mut reason = String::new();
    for place in halt_places::choose(memory) {
        if !free.iter().any(|part| part.contains(place)) {
            continue;
        }
        // SAFETY: it is mapped, and nothing has claimed it.
        if let Some(bytes) = unsafe { ram(place) }.first_chunk_mut()
            && let Some(text) = halt_record::read(bytes)
        {
            reason = text.into();
            bytes.fill(0);
            cache::flush(place);
        }
    }
    if !reason.is_empty() {
        log::warn!("the last boot was halted, because {reason}");
    }
    reason
}

/// Settles what a halt does. `own` is the hypervisor's memory.
pub fn plan_next(memory: &Memory, own: &[Region], reboots: bool) {
    let mut places = halt_places::choose(memory);
    places.retain(|place| !own.iter().any(|region| region.overlaps(*place)));
    // SAFETY: each is RAM that firmware has not reserved, and so is mapped, and is the guest's.
    unsafe { ending::plan(reboots, places.leak()) };
}
