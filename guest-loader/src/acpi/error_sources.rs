//! Firmware's reports of hardware errors: the sources in the HEST, and the BERT's record of the last boot.

use alloc::vec::Vec;

use xomvisor_memory::Region;

use super::Error;
use super::view::{Read, View};
use crate::bytes::u64_at;
use crate::firmware_record::{Item, Record, Recorder};

/// In the HEST: the count of its sources, and the first of them.
pub(super) const COUNT: usize = 36;
pub(super) const FIRST: usize = 40;
const MAX_SOURCES: usize = 1024;

/// The kinds of source that an Arm machine can have: three for PCI, and two generic ones.
const SIZES: [(u64, usize); 5] = [(6, 48), (7, 44), (8, 56), (GENERIC, 64), (GENERIC_V2, 92)];
const GENERIC: u64 = 9;
const GENERIC_V2: u64 = 10;

/// In a generic source: the register with the address of its block, how it notifies, the size of that block, and
/// in the second version the register that acknowledges a report.
const STATUS_REGISTER: usize = 20;
const NOTIFICATION: usize = 32;
const BLOCK_SIZE: usize = 60;
const ACKNOWLEDGE_REGISTER: usize = 64;
const BY_SDEI: u64 = 11;

/// The sources, up to the first of a kind whose size is not known.
pub(super) fn sources(hest: View) -> Result<Vec<View>, Error> {
    let count = hest.count(COUNT, 4)?;
    if count > MAX_SOURCES {
        return Err(Error::TooMany(hest.table, "sources"));
    }
    let mut found = Vec::new();
    let mut offset = FIRST;
    for _ in 0..count {
        let kind = hest.number(offset, 2)?;
        let Some((_, size)) = SIZES.iter().find(|(known, _)| *known == kind) else { break };
        found.push(hest.part(offset, *size)?);
        offset += size;
    }
    Ok(found)
}

/// `None` if the register at `offset` is not in the address space of memory.
fn register(source: View, offset: usize) -> Option<Region> {
    if source.number(offset, 1).ok()? != 0 {
        return None;
    }
    Region::new(source.number(offset + 4, 8).ok()?, 8)
}

fn is_generic(source: View) -> bool {
    matches!(source.number(0, 2), Ok(GENERIC | GENERIC_V2))
}

/// Records the address of each source's block, which is not in the table itself.
pub(super) fn record_blocks(hest: View, read: Read, out: &mut Recorder) -> Result<(), Error> {
    for source in sources(hest)?.into_iter().filter(|source| is_generic(*source)) {
        if let Some(place) = register(source, STATUS_REGISTER)
            && let Some(block) = read(place.start(), 8)
            && out.add(Item::ErrorBlock, &[&place.start().to_le_bytes(), block]).is_err()
        {
            return Err(Error::TooMany(hest.table, "bytes in it and the tables before it"));
        }
    }
    Ok(())
}

/// The register that acknowledges a source's reports, if that is a device's and not in firmware's memory.
pub(super) fn doorbell(source: View, record: Record) -> Option<Region> {
    if source.number(0, 2) != Ok(GENERIC_V2) {
        return None;
    }
    register(source, ACKNOWLEDGE_REGISTER).filter(|place| !record.keeps(*place))
}

/// All the memory that the guest touches to serve a source. `None` if it cannot serve it.
pub(super) fn places(source: View, record: Record) -> Option<Vec<Region>> {
    let mut places = Vec::new();
    if !is_generic(source) {
        return Some(places);
    }
    if source.number(NOTIFICATION, 1) == Ok(BY_SDEI) {
        return None;
    }
    let status = register(source, STATUS_REGISTER)?;
    let item = record.all(Item::ErrorBlock).find(|item| u64_at(item, 0) == Some(status.start()))?;
    places.push(status);
    places.push(Region::new(u64_at(item, 8)?, source.number(BLOCK_SIZE, 4).ok()?)?);
    if source.number(0, 2) == Ok(GENERIC_V2) && doorbell(source, record).is_none() {
        places.push(register(source, ACKNOWLEDGE_REGISTER)?);
    }
    Some(places)
}

/// Where the BERT has the errors of the last boot.
pub(super) fn boot_errors(bert: View) -> Result<Region, Error> {
    bert.region(bert.number(40, 8)?, bert.number(36, 4)?)
}
