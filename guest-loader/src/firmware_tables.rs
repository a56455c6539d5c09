//! Copies SMBIOS and shim's keys out of firmware's memory. Neither decides anything here, so the guest simply goes
//! without one that is damaged.

use crate::acpi::Read;
use crate::bytes::{u32_at, u64_at};
use crate::firmware_record::{Item, Recorder};

/// SMBIOS 3's entry point: its size, its mark and its fields.
pub(crate) const SMBIOS_ENTRY_SIZE: usize = 24;
const SMBIOS_MARK: &[u8] = b"_SM3_";
pub(crate) const SMBIOS_CHECKSUM: usize = 5;
pub(crate) const SMBIOS_ENTRY_LENGTH: usize = 6;
const SMBIOS_TABLE_SIZE: usize = 12;
pub(crate) const SMBIOS_TABLE: usize = 16;

/// Each of shim's entries has a name of this size, a 64-bit size, and its data. One without a name is the last.
const NAME_SIZE: usize = 256;
const ENTRY_HEADER_SIZE: usize = NAME_SIZE + 8;

/// The most that is copied of either.
const MAX_SIZE: usize = 1 << 20;

/// Records the SMBIOS whose entry point is at `address`.
pub fn record_smbios(address: u64, read: Read, out: &mut Recorder) -> Option<()> {
    let entry = read(address, SMBIOS_ENTRY_SIZE).filter(|entry| entry.starts_with(SMBIOS_MARK))?;
    let size = u32_at(entry, SMBIOS_TABLE_SIZE).filter(|size| *size as usize <= MAX_SIZE)?;
    let table = read(u64_at(entry, SMBIOS_TABLE)?, size as usize)?;
    out.add(Item::Smbios, &[entry, table]).ok()
}

/// Records shim's table at `address`.
pub fn record_owners_keys(address: u64, read: Read, out: &mut Recorder) -> Option<()> {
    let mut size = 0;
    while size <= MAX_SIZE {
        let table = read(address, size + ENTRY_HEADER_SIZE)?;
        if table[size] == 0 {
            return out.add(Item::OwnersKeys, &[table]).ok();
        }
        let data_size = u64_at(table, size + NAME_SIZE)?.min(MAX_SIZE as u64);
        size += ENTRY_HEADER_SIZE + data_size as usize;
    }
    None
}
