//! The tables that the guest gets: firmware's, less what is hidden from it.

use alloc::string::String;
use alloc::vec::Vec;
use core::fmt::Write;
use core::mem::offset_of;

use acpi::fadt::Fadt;
use acpi::madt::Madt;
use acpi::mcfg::Mcfg;
use acpi::sdt::SdtHeader;
use xomvisor_memory::Region;

use super::bridges::Bridge;
use super::collect::{DSDT, RSDP_MARK, RSDP_REVISION, RSDP_SIZE, RSDP_XSDT, X_DSDT};
use super::table_set::{HEADER_SIZE, MAX_TABLES, sum};
use super::view::{Signature, View};
use super::{Acpi, Error, PSCI_BY_HVC, declared_devices, error_sources, fixed_devices};
use crate::block::Block;
use crate::devices::Devices;
use crate::firmware_record::Item;
use crate::machine::{Class, Device, Machine};

/// Where the FADT has the FACS's address, in 32 bits and in 64. Only sleep states need that table.
const FACS: usize = 36;
const X_FACS: usize = 132;
/// What follows this in the table TPM2 locates firmware's own log, in memory that the guest may have as RAM.
const TPM2_WITHOUT_LOG: usize = 64;
/// In the pointer to the root table: the size of its first version, and its fields.
const RSDP_FIRST_SIZE: usize = 20;
const RSDP_CHECKSUM: usize = 8;
const RSDP_MAKER: usize = 9;
const RSDP_LENGTH: usize = 20;
const RSDP_SECOND_CHECKSUM: usize = 32;
const MAKER: &[u8; 6] = b"XOMVSR";

/// What has been decided for the guest.
#[derive(Clone, Copy)]
pub struct Guest<'a> {
    /// Firmware's tables.
    pub acpi: &'a Acpi<'a>,
    /// What [`Acpi::describe`] has made of them.
    pub machine: &'a Machine,
    /// Which devices it gets.
    pub devices: &'a Devices,
    /// Whether it cannot reach a physical address.
    pub is_hidden: &'a dyn Fn(u64) -> bool,
}

impl Guest<'_> {
    pub(super) fn gets(&self, device: &Device) -> bool {
        let is_left_out = |device: &Device| self.devices.leaves_out(device, self.is_hidden);
        device.is_enabled
            && !is_left_out(device)
            && !self.machine.ancestors(device).any(is_left_out)
    }

    pub(super) fn gets_its(&self, id: u64) -> bool {
        let is_it = |device: &&Device| device.class == Class::Its && device.handle == Some(id);
        self.machine.devices.iter().find(is_it).is_some_and(|its| self.gets(its))
    }

    /// Each host bridge that it gets, with the buses that it is kept to.
    pub(super) fn bridges(&self) -> impl Iterator<Item = (&Device, Bridge, core::ops::Range<u64>)> {
        let devices = self.machine.devices.iter();
        devices.filter(|it| declared_devices::is_bridge(it) && self.gets(it)).filter_map(|device| {
            let bridge = Bridge::read(self.acpi, device.origin?).ok()?.ok()?;
            let is_cut = bridge.is_partly_translated() && !self.devices.vouches_for(device);
            let buses = if is_cut { bridge.translated.clone() } else { bridge.buses.clone() };
            Some((device, bridge, buses))
        })
    }

    fn shares(&self, place: Region) -> bool {
        let is_shared = self.machine.firmware_memory.iter().any(|shared| shared.contains(place));
        is_shared && !(self.is_hidden)(place.start()) && !(self.is_hidden)(place.end().max(1) - 1)
    }

    fn reaches(&self, register: Region) -> bool {
        let is_ram = self.machine.memory.ram.iter().any(|bank| bank.overlaps(register));
        !is_ram && !(self.is_hidden)(register.start()) && !(self.is_hidden)(register.end() - 1)
    }

    /// Writes them all, and returns the address of the pointer to their root.
    pub fn write(&self, out: &mut Block) -> Result<u64, Error> {
        let (dsdt, mut listed) = self.write_aml(out);
        let mut left_out = Vec::new();
        for table in self.acpi.tables.all() {
            if matches!(&table.table.0, b"DSDT" | b"SSDT") {
                continue;
            }
            let start = begin(out, table.bytes);
            if self.write_table(*table, dsdt, out)? {
                listed.push(finish(out, start));
            } else {
                out.go_back_to(start);
                left_out.push(table.table);
            }
        }
        let unused = self.acpi.record.all(Item::UnusedTable).take(MAX_TABLES);
        left_out.extend(unused.filter_map(|name| Some(Signature(*name.first_chunk()?))));
        log_names(left_out);

        let root = begin(out, &own_header(b"XSDT", 1));
        for address in listed {
            out.push(&address.to_le_bytes());
        }
        finish(out, root);
        out.align(16);
        Ok(out.push(&root_pointer(root)))
    }

    /// Writes what follows a table's header. Returns whether the guest is to have the table.
    fn write_table(&self, table: View, dsdt: u64, out: &mut Block) -> Result<bool, Error> {
        let start = out.address() - HEADER_SIZE as u64;
        let body = &table.bytes[HEADER_SIZE..];
        match &table.table.0 {
            b"FACP" => {
                out.push(body);
                let flags = offset_of!(Fadt, arm_boot_arch);
                out.put(start, flags, &[(table.number(flags, 1)? | PSCI_BY_HVC) as u8]);
                out.put(start, FACS, &[0; 4]);
                out.put(start, X_FACS, &[0; 8]);
                out.put(start, DSDT, &[0; 4]);
                out.put(start, X_DSDT, &dsdt.to_le_bytes());
            }
            b"APIC" => {
                out.push(table.part(HEADER_SIZE, size_of::<Madt>() - HEADER_SIZE)?.bytes);
                for entry in fixed_devices::entries(table)? {
                    let entry = entry?;
                    if fixed_devices::its_of(entry).is_none_or(|id| self.gets_its(id)) {
                        out.push(entry.bytes);
                    }
                }
            }
            b"MCFG" => return Ok(self.write_mcfg(out)),
            b"IORT" => self.write_iort(table, out)?,
            b"HEST" => return self.write_hest(table, out),
            b"BERT" if !self.shares(error_sources::boot_errors(table)?) => return Ok(false),
            b"SPCR" if fixed_devices::uart_address(table).is_none_or(self.is_hidden) => {
                return Ok(false);
            }
            b"TPM2" => {
                let mut tpms =
                    self.machine.devices.iter().filter(|it| declared_devices::is_tpm(it));
                out.push(&body[..body.len().min(TPM2_WITHOUT_LOG - HEADER_SIZE)]);
                return Ok(tpms.any(|tpm| self.gets(tpm)));
            }
            _ => _ = out.push(body),
        }
        Ok(true)
    }

    fn write_mcfg(&self, out: &mut Block) -> bool {
        out.push(&[0; size_of::<Mcfg>() - HEADER_SIZE]);
        let mut has_any = false;
        for (device, bridge, buses) in self.bridges() {
            if buses != bridge.buses {
                let (path, last) = (&device.path, buses.end - 1);
                log::info!(
                    "{path} ends at bus {last:#x}, since the IORT has the next bypass the SMMU"
                );
            }
            out.push(&bridge.ecam.to_le_bytes());
            out.push(&(bridge.segment as u16).to_le_bytes());
            out.push(&[buses.start as u8, (buses.end - 1) as u8, 0, 0, 0, 0]);
            has_any = true;
        }
        has_any
    }

    fn write_hest(&self, hest: View, out: &mut Block) -> Result<bool, Error> {
        let field = out.push(&[0; error_sources::FIRST - error_sources::COUNT]);
        let mut count = 0_u32;
        for source in error_sources::sources(hest)? {
            let places = error_sources::places(source, self.acpi.record);
            let doorbell = error_sources::doorbell(source, self.acpi.record);
            if places.is_some_and(|places| places.into_iter().all(|place| self.shares(place)))
                && doorbell.is_none_or(|register| self.reaches(register))
            {
                out.push(source.bytes);
                count += 1;
            }
        }
        let lost = hest.number(error_sources::COUNT, 4)? - u64::from(count);
        if lost != 0 {
            log::warn!(
                "{lost} source(s) of hardware errors are hidden, since they need SDEI or a hidden address"
            );
        }
        out.put(field, 0, &count.to_le_bytes());
        Ok(count != 0)
    }
}

fn log_names(mut tables: Vec<Signature>) {
    tables.sort_unstable_by_key(|name| name.0);
    tables.dedup();
    let mut names = String::new();
    for name in tables.iter().take(32) {
        let _ = write!(names, " {name}");
    }
    if !names.is_empty() {
        log::info!("the guest does not get these ACPI tables:{names}");
    }
}

/// The header of a table that only the guest has.
pub(super) fn own_header(name: &[u8; 4], revision: u8) -> Vec<u8> {
    [&name[..], &[0; 4], &[revision, 0], MAKER, b"XOMVISOR", &[1, 0, 0, 0], b"XOMV", &[1, 0, 0, 0]]
        .concat()
}

/// Starts a table with the header of another, and returns its address.
pub(super) fn begin(out: &mut Block, model: &[u8]) -> u64 {
    out.align(8);
    out.push(&model[..HEADER_SIZE])
}

/// Fills in the length and the checksum of the table at `start`, and returns that address.
pub(super) fn finish(out: &mut Block, start: u64) -> u64 {
    let length = (out.address() - start) as u32;
    let checksum = offset_of!(SdtHeader, checksum);
    out.put(start, offset_of!(SdtHeader, length), &length.to_le_bytes());
    out.put(start, checksum, &[0]);
    let total = sum(out.since(start));
    out.put(start, checksum, &[total.wrapping_neg()]);
    start
}

fn root_pointer(root: u64) -> [u8; RSDP_SIZE] {
    let mut pointer = [0; RSDP_SIZE];
    pointer[..RSDP_MARK.len()].copy_from_slice(RSDP_MARK);
    pointer[RSDP_MAKER..][..MAKER.len()].copy_from_slice(MAKER);
    pointer[RSDP_REVISION] = 2;
    pointer[RSDP_LENGTH] = RSDP_SIZE as u8;
    pointer[RSDP_XSDT..][..8].copy_from_slice(&root.to_le_bytes());
    pointer[RSDP_CHECKSUM] = sum(&pointer[..RSDP_FIRST_SIZE]).wrapping_neg();
    pointer[RSDP_SECOND_CHECKSUM] = sum(&pointer).wrapping_neg();
    pointer
}
