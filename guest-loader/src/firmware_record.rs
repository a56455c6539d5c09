//! What the hypervisor copies from UEFI while that still runs, for the rest of boot to read.
//!
//! It is a list of items, each with its kind and its size in 32 bits, and then its bytes. Only one binary ever
//! writes and reads it, so it has no version.

use xomvisor_memory::Region;

use crate::bytes::{u32_at, u64_at};

/// The room for all of it.
pub const MAX_SIZE: usize = 8 << 20;
const ITEM_HEADER_SIZE: usize = 8;

/// UEFI's types for memory that it keeps and that could hold data for the guest.
const RESERVED: u64 = 0;
const RUNTIME_DATA: u64 = 6;
const ACPI_NVS: u64 = 10;

/// The kinds of item.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Item {
    /// A whole ACPI table.
    AcpiTable = 1,
    /// The name of one that is of no use.
    UnusedTable,
    /// The address of an error source's register, and the address that it holds.
    ErrorBlock,
    /// A [`KeptMemory`].
    Memory,
    /// A PCI root bridge's segment in 32 bits, and its descriptors.
    RootBridge,
    /// The entry point of SMBIOS 3, in 24 bytes, and its table.
    Smbios,
    /// A variable, as the guest gets it.
    Variable,
    /// It is there if some variable is not.
    LostVariable,
    /// shim's table of its variables for machine owners' keys.
    OwnersKeys,
    /// Firmware's revision in 32 bits, and its vendor in UCS-2.
    Vendor,
}

/// A range of UEFI's memory map that does not become RAM.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct KeptMemory {
    /// Where it is.
    pub region: Region,
    /// UEFI's type for it.
    pub kind: u64,
    /// UEFI's attributes for it.
    pub attributes: u64,
}

impl KeptMemory {
    /// Whether AML may use all of it.
    pub fn is_for_acpi(&self) -> bool {
        self.kind == ACPI_NVS
    }
}

/// A record that is complete.
#[derive(Clone, Copy, Default)]
pub struct Record<'a>(pub &'a [u8]);

impl<'a> Record<'a> {
    /// The bytes of each item of one kind.
    pub fn all(self, wanted: Item) -> impl Iterator<Item = &'a [u8]> {
        let mut rest = self.0;
        core::iter::from_fn(move || {
            loop {
                let (kind, size) = (u32_at(rest, 0)?, u32_at(rest, 4)? as usize);
                let bytes;
                (bytes, rest) = rest[ITEM_HEADER_SIZE..].split_at_checked(size)?;
                if kind == wanted as u32 {
                    return Some(bytes);
                }
            }
        })
    }

    /// The first item of one kind.
    pub fn find(self, wanted: Item) -> Option<&'a [u8]> {
        self.all(wanted).next()
    }

    /// The memory that firmware keeps.
    pub fn kept_memory(self) -> impl Iterator<Item = KeptMemory> {
        self.all(Item::Memory).filter_map(|item| {
            let region = Region::new(u64_at(item, 0)?, u64_at(item, 8)?)?;
            Some(KeptMemory { region, kind: u64_at(item, 16)?, attributes: u64_at(item, 24)? })
        })
    }

    /// Whether one range of that holds all of `region`.
    pub fn keeps(self, region: Region) -> bool {
        self.kept_memory().any(|kept| kept.region.contains(region))
    }
}

/// There is no room for an item.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Full;

/// Writes one.
pub struct Recorder<'a> {
    out: &'a mut [u8],
    used: usize,
}

impl<'a> Recorder<'a> {
    /// Starts an empty one in `out`.
    pub fn new(out: &'a mut [u8]) -> Self {
        Self { out, used: 0 }
    }

    /// Ends it.
    pub fn finish(self) -> Record<'a> {
        Record(&self.out[..self.used])
    }

    /// Adds an item that consists of `parts`. There is always room left for one that is empty.
    pub fn add(&mut self, kind: Item, parts: &[&[u8]]) -> Result<(), Full> {
        let size: usize = parts.iter().map(|part| part.len()).sum();
        let spare = if size == 0 { 0 } else { ITEM_HEADER_SIZE };
        if self.used + ITEM_HEADER_SIZE + size + spare > self.out.len() {
            return Err(Full);
        }
        let header = [kind as u32, size as u32].map(u32::to_le_bytes);
        for part in [header.as_flattened()].iter().chain(parts) {
            self.out[self.used..][..part.len()].copy_from_slice(part);
            self.used += part.len();
        }
        Ok(())
    }

    /// Adds a range of UEFI's memory map, if it is of a type that matters.
    pub fn add_memory(&mut self, memory: KeptMemory) -> Result<(), Full> {
        let KeptMemory { region, kind, attributes } = memory;
        if !matches!(kind, RESERVED | RUNTIME_DATA | ACPI_NVS) {
            return Ok(());
        }
        let words = [region.start(), region.size(), kind, attributes].map(u64::to_le_bytes);
        self.add(Item::Memory, &[words.as_flattened()])
    }

    /// Adds a variable, whose name has its final NUL. `docs/guest-abi.md` gives the format.
    pub fn add_variable(
        &mut self,
        vendor: [u8; 16],
        name: &[u8],
        attributes: u32,
        data: &[u8],
    ) -> Result<(), Full> {
        let used = 32 + name.len() + data.len();
        let size = used.next_multiple_of(8);
        let header = [size as u32, attributes, name.len() as u32, data.len() as u32];
        let header = header.map(u32::to_le_bytes);
        self.add(
            Item::Variable,
            &[header.as_flattened(), &vendor, name, data, &[0; 8][..size - used]],
        )
    }
}
