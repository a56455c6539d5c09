//! Where in RAM a halt leaves its reason.
//!
//! No memory is kept for that, since the guest has ended by then. The next boot must choose the same places, and
//! nothing may have overwritten them all. Boot loaders work from the bottom of RAM and UEFI from the top, so the
//! places are spread between the two.

use alloc::vec::Vec;

use xomvisor_abi::PAGE_SIZE;
use xomvisor_console::halt_record;
use xomvisor_memory::Region;

use crate::machine::Memory;

/// How many copies are left.
const COPIES: u64 = 4;

/// The places, which are all plain RAM.
pub fn choose(memory: &Memory) -> Vec<Region> {
    let Some(bank) = memory.ram.iter().max_by_key(|bank| bank.size()) else { return Vec::new() };
    // A power of two, because UEFI keeps a little more or less of the bank from one boot to the next.
    let Some(power) = (bank.size() / COPIES).checked_ilog2() else { return Vec::new() };
    let plain = memory.ram_without(&memory.reserved);
    let mut places = Vec::new();
    for index in 1..=COPIES {
        // Files are loaded at round addresses, so the page just before one is the likeliest to stay free.
        let start = (bank.start() + (index << power)).saturating_sub(PAGE_SIZE);
        if let Some(place) = Region::new(start, halt_record::SIZE as u64)
            && start != 0
            && plain.iter().any(|part| part.contains(place))
        {
            places.push(place);
        }
    }
    places
}
