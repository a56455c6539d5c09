//! Copies the tables out of firmware's memory, which the guest will get as RAM.

use super::table_set::{HEADER_SIZE, is_used, open_table, size_of_table, sum};
use super::view::{Read, Signature, View};
use super::{Error, error_sources};
use crate::firmware_record::{Item, Recorder};

/// The pointer to the root table: its size, and where it has its revision and the XSDT's address.
pub(super) const RSDP_SIZE: usize = size_of::<acpi::rsdp::Rsdp>();
pub(super) const RSDP_MARK: &[u8; 8] = b"RSD PTR ";
pub(super) const RSDP_REVISION: usize = 15;
pub(super) const RSDP_XSDT: usize = 24;
const RSDP: Signature = Signature(*b"RSDP");

/// Where the FADT has the DSDT's address, in 32 bits and in 64.
pub(super) const DSDT: usize = 40;
pub(super) const X_DSDT: usize = 140;

/// Records every table that the pointer at `address` leads to.
pub fn collect(address: u64, read: Read, out: &mut Recorder) -> Result<(), Error> {
    let bytes = read(address, RSDP_SIZE).ok_or(Error::NoMemory(RSDP, address))?;
    let pointer = View { table: RSDP, start: 0, bytes };
    if !bytes.starts_with(RSDP_MARK) || pointer.number(RSDP_REVISION, 1)? < 2 {
        return Err(pointer.damaged());
    }
    if sum(bytes) != 0 {
        return Err(Error::Checksum(RSDP));
    }
    let root = fetch(pointer.number(RSDP_XSDT, 8)?, Signature(*b"XSDT"), read)?;
    for entry in root.after(HEADER_SIZE)?.entries(|_| Ok(8)) {
        let address = entry?.number(0, 8)?;
        if address == 0 {
            continue;
        }
        let name = read(address, HEADER_SIZE).and_then(<[u8]>::first_chunk);
        let name = Signature(*name.ok_or(Error::NoMemory(root.table, address))?);
        // Linux too takes the DSDT only from the FADT.
        if name.0 == *b"DSDT" {
            continue;
        }
        if !is_used(name) {
            add_table(&name.0, out)?;
            continue;
        }
        let table = fetch(address, name, read)?;
        add_table(table.bytes, out)?;
        match &name.0 {
            b"FACP" => {
                add_table(fetch(dsdt_address(table)?, Signature(*b"DSDT"), read)?.bytes, out)?
            }
            b"HEST" => error_sources::record_blocks(table, read, out)?,
            _ => {}
        }
    }
    Ok(())
}

/// Records one table, or only its name if it is of no use.
pub fn add_table(bytes: &[u8], out: &mut Recorder) -> Result<(), Error> {
    let name = Signature(bytes.first_chunk().copied().unwrap_or_default());
    let outcome = if is_used(name) {
        out.add(Item::AcpiTable, &[bytes])
    } else {
        out.add(Item::UnusedTable, &[&name.0])
    };
    outcome.map_err(|_| Error::TooMany(name, "bytes in it and the tables before it"))
}

fn dsdt_address(fadt: View) -> Result<u64, Error> {
    match fadt.number(X_DSDT, 8)? {
        0 => fadt.number(DSDT, 4),
        address => Ok(address),
    }
}

fn fetch<'a>(address: u64, name: Signature, read: Read<'a>) -> Result<View<'a>, Error> {
    let header = read(address, HEADER_SIZE).ok_or(Error::NoMemory(name, address))?;
    if !header.starts_with(&name.0) {
        return Err(Error::Missing(name));
    }
    open_table(read(address, size_of_table(name, header)?).ok_or(Error::Cut(name))?)
}
