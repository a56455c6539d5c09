//! Describes the machine from its ACPI tables, and writes those that the guest gets.
//!
//! No AML runs here. Of the DSDT and the SSDTs only constant declarations are read, which say what a tree's nodes do.

mod aml;
mod bridges;
pub mod collect;
mod declared_devices;
mod error_sources;
mod fixed_devices;
mod guest_aml;
mod guest_iort;
pub mod guest_tables;
mod iort;
mod namespace;
pub mod resources;
pub mod table_set;
mod view;

use alloc::vec::Vec;

use acpi::fadt::Fadt;
use acpi::sdt::SdtHeader;
use xomvisor_memory::Region;

pub use self::fixed_devices::console;
use self::iort::Iort;
use self::namespace::Namespace;
use self::table_set::TableSet;
use self::view::field;
pub use self::view::{Read, Signature};
use crate::Size;
use crate::devices::Devices;
use crate::firmware_record::Record;
use crate::machine::{self, Class, MAX_REGIONS, Machine, Memory};

/// In the FADT's flags for Arm.
const HAS_PSCI: u64 = 1;
const PSCI_BY_HVC: u64 = 2;
/// The maker in the tables of QEMU's machines.
const QEMU: &[u8] = b"BOCHS ";
/// The path by which the settings can grant the registers that acknowledge hardware errors.
const DOORBELL: &str = "\\HEST";

/// What is wrong with the tables.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs, reason = "the messages say it")]
pub enum Error {
    #[error("the ACPI table {0} is missing: update firmware")]
    Missing(Signature),
    #[error("the ACPI table {0} is there twice: remove one")]
    Twice(Signature),
    #[error("the ACPI table {0} is cut short: update firmware")]
    Cut(Signature),
    #[error("the ACPI table {0} has a wrong checksum: update firmware")]
    Checksum(Signature),
    #[error("the ACPI table {0} is damaged at offset {1:#x}: update firmware")]
    Damaged(Signature, usize),
    #[error("the ACPI table {0} has {1:#} but the limit is 2 MiB: update firmware")]
    TooLarge(Signature, Size),
    #[error("the ACPI table {0} has too many {1}: update firmware")]
    TooMany(Signature, &'static str),
    #[error("the ACPI table {0} leads to {1:#x}, where there is no memory: update firmware")]
    NoMemory(Signature, u64),
    #[error(
        "the ACPI table FACP (FADT) does not offer PSCI by SMC: xomvisor needs PSCI firmware below it"
    )]
    NoPsci,
    #[error("the ACPI table APIC (MADT) does not describe one whole GIC: update firmware")]
    NoGic,
    #[error(
        "the ACPI table APIC (MADT) has no CPU with the boot CPU's MPIDR, {0:#x}: update firmware"
    )]
    NoBootCpu(u64),
    #[error(transparent)]
    Machine(#[from] machine::Error),
}

/// A machine's tables.
pub struct Acpi<'a> {
    record: Record<'a>,
    /// Those that are of use.
    pub tables: TableSet<'a>,
    namespace: Namespace<'a>,
    iort: Iort<'a>,
}

impl<'a> Acpi<'a> {
    /// Reads those in a record.
    pub fn open(record: Record<'a>) -> Result<Self, Error> {
        let tables = TableSet::open(record)?;
        let namespace = Namespace::read(&tables)?;
        let iort = tables.find(b"IORT").map(Iort::read).transpose()?.unwrap_or_default();
        Ok(Self { record, tables, namespace, iort })
    }

    /// The machine that has this RAM. `boot_cpu` is the affinity value of the CPU that is running, if one is.
    pub fn describe(&self, memory: Memory, boot_cpu: Option<u64>) -> Result<Machine, Error> {
        let fadt = self.tables.require(b"FACP")?;
        if field!(fadt, Fadt, arm_boot_arch)? & (HAS_PSCI | PSCI_BY_HVC) != HAS_PSCI {
            return Err(Error::NoPsci);
        }
        // The guest's copy must have room for its DSDT's address.
        fadt.number(collect::X_DSDT, 8)?;

        let mut machine = Machine::new();
        machine.memory = memory;
        machine.console = console(&self.tables);
        machine.is_virtual = self.is_from_qemu();
        let cpus = fixed_devices::cpus(self.tables.require(b"APIC")?)?;
        let boot_cpu = boot_cpu.or(cpus.first().copied()).unwrap_or(0);
        if !machine.add_cpus(cpus.into_iter(), boot_cpu) {
            return Err(Error::NoBootCpu(boot_cpu));
        }
        machine.firmware_memory = self.shared_memory()?;
        fixed_devices::add_all(&mut machine, &self.tables)?;
        for node in &self.iort.0 {
            if let Some(device) = node.device()? {
                machine.add_device(device)?;
            }
        }
        declared_devices::add_all(&mut machine, self)?;
        self.add_doorbells(&mut machine)?;
        Ok(machine)
    }

    /// Such a register may do more than acknowledge errors, so it is hidden as any other device is.
    fn add_doorbells(&self, machine: &mut Machine) -> Result<(), Error> {
        let Some(hest) = self.tables.find(b"HEST") else { return Ok(()) };
        for source in error_sources::sources(hest)? {
            if error_sources::places(source, self.record).is_some()
                && let Some(register) = error_sources::doorbell(source, self.record)
            {
                declared_devices::add_register(machine, DOORBELL.into(), Class::Other, register)?;
            }
        }
        Ok(())
    }

    /// Firmware's own memory for ACPI, and what the tables name of its other memory.
    fn shared_memory(&self) -> Result<Vec<Region>, Error> {
        let mut shared = Vec::new();
        let mut share = |table, region: Region| {
            shared.push(region.round_out());
            machine::join(&mut shared);
            if shared.len() > MAX_REGIONS { Err(Error::TooMany(table, "regions")) } else { Ok(()) }
        };
        for kept in self.record.kept_memory().filter(|kept| kept.is_for_acpi()) {
            share(Signature(*b"DSDT"), kept.region)?;
        }
        for node in &self.iort.0 {
            for region in node.reserved_ranges()? {
                let region = region?;
                if self.record.keeps(region) {
                    share(node.view.table, region)?;
                } else if self.record.kept_memory().next().is_some() {
                    log::warn!(
                        "the IORT reserves {region} for a device, but UEFI does not keep it"
                    );
                }
            }
        }
        if let Some(hest) = self.tables.find(b"HEST") {
            for source in error_sources::sources(hest)? {
                let places = error_sources::places(source, self.record).unwrap_or_default();
                if places.iter().all(|place| self.record.keeps(*place)) {
                    places.into_iter().try_for_each(|place| share(hest.table, place))?;
                }
            }
        }
        if let Some(bert) = self.tables.find(b"BERT") {
            let region = error_sources::boot_errors(bert)?;
            if self.record.keeps(region) {
                share(bert.table, region)?;
            }
        }
        Ok(shared)
    }

    fn is_from_qemu(&self) -> bool {
        self.maker() == QEMU
    }

    /// The six letters of the maker in the DSDT, which is a table that is measured.
    pub fn maker(&self) -> &'a [u8] {
        let offset = core::mem::offset_of!(SdtHeader, oem_id);
        let letters = self.tables.find(b"DSDT").and_then(|dsdt| dsdt.part(offset, 6).ok());
        letters.map_or(&[], |letters| letters.bytes)
    }

    /// The interrupts by which the SMMUs that the hypervisor has taken say that they have refused DMA.
    pub fn smmu_interrupts(&self, devices: &Devices) -> Vec<u32> {
        let is_taken = |handle| devices.smmus.iter().any(|smmu| smmu.handle == Some(handle));
        let mut interrupts = Vec::new();
        for node in self.iort.0.iter().filter(|node| is_taken(node.handle())) {
            interrupts.extend(node.event_interrupt());
        }
        if interrupts.len() < devices.smmus.len() {
            log::warn!("an SMMU has no wired interrupt, so DMA that it refuses is logged late");
        }
        interrupts
    }
}
