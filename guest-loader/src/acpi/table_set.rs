//! The tables that the hypervisor reads or hands on, each with a sound length and checksum.

use alloc::vec::Vec;

use acpi::sdt::SdtHeader;
use sha2::{Digest, Sha256};

use super::Error;
use super::view::{Signature, View, field};
use crate::Size;
use crate::firmware_record::{Item, Record};

/// The size of the header that every table has.
pub const HEADER_SIZE: usize = size_of::<SdtHeader>();
/// The most bytes in one table.
pub const MAX_TABLE_SIZE: usize = 2 << 20;
/// The most tables.
pub(super) const MAX_TABLES: usize = 255;

/// The tables that decide what the guest can reach, or that hold code for it.
const MEASURED: [&[u8; 4]; 9] =
    [b"APIC", b"BERT", b"DSDT", b"GTDT", b"HEST", b"IORT", b"MCFG", b"SPCR", b"SSDT"];
/// The others that the guest gets. Any further table could send it to an address that is hidden.
const OTHERS: [&[u8; 4]; 6] = [b"FACP", b"HMAT", b"PPTT", b"SLIT", b"SRAT", b"TPM2"];

/// In the table TPM2.
const START_METHOD: usize = 48;

/// Whether a table of this name is of any use.
pub fn is_used(signature: Signature) -> bool {
    MEASURED.contains(&&signature.0) || OTHERS.contains(&&signature.0)
}

/// The size of the table that starts with `header`.
pub fn size_of_table(signature: Signature, header: &[u8]) -> Result<usize, Error> {
    let view = View { table: signature, start: 0, bytes: header };
    let size = field!(view, SdtHeader, length)? as usize;
    if size > MAX_TABLE_SIZE {
        return Err(Error::TooLarge(signature, Size(size as u64)));
    }
    if size < HEADER_SIZE { Err(view.damaged()) } else { Ok(size) }
}

pub(crate) fn sum(bytes: &[u8]) -> u8 {
    bytes.iter().fold(0, |sum, byte| sum.wrapping_add(*byte))
}

/// Checks the table at the start of `bytes`.
pub(super) fn open_table(bytes: &[u8]) -> Result<View<'_>, Error> {
    let table = Signature(bytes.first_chunk().copied().unwrap_or_default());
    let size = size_of_table(table, bytes)?;
    let bytes = bytes.get(..size).ok_or(Error::Cut(table))?;
    if sum(bytes) != 0 {
        return Err(Error::Checksum(table));
    }
    Ok(View { table, start: 0, bytes })
}

/// All of them, in firmware's order.
pub struct TableSet<'a>(Vec<View<'a>>);

impl<'a> TableSet<'a> {
    /// Checks those in a record.
    pub fn open(record: Record<'a>) -> Result<Self, Error> {
        let mut set = Self(Vec::new());
        for bytes in record.all(Item::AcpiTable) {
            let table = open_table(bytes)?;
            // The guest must not get a second one that the hypervisor has not read.
            if table.table.0 != *b"SSDT" && set.find(&table.table.0).is_some() {
                return Err(Error::Twice(table.table));
            }
            if set.0.len() == MAX_TABLES {
                return Err(Error::TooMany(table.table, "tables before it"));
            }
            set.0.push(table);
        }
        Ok(set)
    }

    pub(super) fn all(&self) -> &[View<'a>] {
        &self.0
    }

    pub(super) fn named(&self, name: &[u8; 4]) -> impl Iterator<Item = View<'a>> {
        self.0.iter().copied().filter(move |view| view.table.0 == *name)
    }

    pub(super) fn find(&self, name: &[u8; 4]) -> Option<View<'a>> {
        self.named(name).next()
    }

    pub(super) fn require(&self, name: &[u8; 4]) -> Result<View<'a>, Error> {
        self.find(name).ok_or(Error::Missing(Signature(*name)))
    }

    /// How commands are started on the TPM, or 0.
    pub(super) fn tpm_start_method(&self) -> u64 {
        self.find(b"TPM2").map_or(0, |table| table.number(START_METHOD, 4).unwrap_or(0))
    }

    /// Hashes what decides the guest's protection. Each table has its name and its length in it.
    pub(crate) fn hash(&self) -> Sha256 {
        let mut hash = Sha256::new_with_prefix(self.tpm_start_method().to_le_bytes());
        for table in MEASURED.iter().flat_map(|name| self.named(name)) {
            hash.update(table.bytes);
        }
        hash
    }
}
