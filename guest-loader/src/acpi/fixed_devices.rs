//! The CPUs, the GIC, the timers and the console, which have tables of their own.

use alloc::format;
use alloc::vec::Vec;

use acpi::madt::{
    GicInterruptTranslationServiceEntry as ItsEntry, GicMsiFrameEntry, GicRedistributorEntry,
    GiccEntry, GicdEntry, Madt,
};
use acpi::spcr::SpcrInterfaceType;
use xomvisor_abi::PAGE_SIZE;
use xomvisor_console::uart::Uart;
use xomvisor_memory::Region;

use super::Error;
use super::table_set::TableSet;
use super::view::{View, field};
use crate::machine::{Class, Console, Device, MAX_RANGES, Machine, Role};
use crate::map_plan::GIC_FRAME;

/// The kinds of entry in the MADT.
const CPU_INTERFACE: u8 = 0xb;
const DISTRIBUTOR: u8 = 0xc;
const MSI_FRAME: u8 = 0xd;
const REDISTRIBUTORS: u8 = 0xe;
const ITS: u8 = 0xf;
/// In a CPU's flags.
const ENABLED: u64 = 1;
const ONLINE_CAPABLE: u64 = 1 << 3;
/// An ITS's flags, and the one that says that it is not coherent.
const ITS_FLAGS: usize = 2;
const ITS_NOT_COHERENT: u64 = 1;

/// In the SPCR.
const INTERFACE_TYPE: usize = 36;
const ADDRESS_SPACE: usize = 40;
const ACCESS_SIZE: usize = 43;
const ADDRESS: usize = 44;
const PCI_DEVICE_ID: usize = 64;
const NOT_ON_PCI: u64 = 0xffff;

/// In the GTDT: the count of its platform timers, their offset, and their kinds.
const TIMER_COUNT: usize = 88;
const TIMER_OFFSET: usize = 92;
const TIMER_BLOCK: u8 = 0;
const WATCHDOG: u8 = 1;
/// In the flags of a block's frame, and in those of a watchdog.
const SECURE_FRAME: u64 = 1;
const SECURE_WATCHDOG: u64 = 1 << 2;

/// The entries of the MADT.
pub(super) fn entries(
    madt: View<'_>,
) -> Result<impl Iterator<Item = Result<View<'_>, Error>>, Error> {
    Ok(madt.after(size_of::<Madt>())?.entries(|entry| entry.count(1, 1)))
}

fn entries_of(madt: View, kind: u8) -> Result<Vec<View>, Error> {
    let mut found = Vec::new();
    for entry in entries(madt)? {
        let entry = entry?;
        if entry.bytes[0] == kind {
            found.push(entry);
        }
        if found.len() > MAX_RANGES {
            return Err(Error::TooMany(madt.table, "entries of one kind"));
        }
    }
    Ok(found)
}

/// The identifier of the ITS that an entry of the MADT describes, if it describes one.
pub(super) fn its_of(entry: View) -> Option<u64> {
    field!(entry, ItsEntry, id).ok().filter(|_| entry.bytes[0] == ITS)
}

/// The affinity of each CPU that can be started.
pub(super) fn cpus(madt: View) -> Result<Vec<u64>, Error> {
    let mut affinities = Vec::new();
    for cpu in entries_of(madt, CPU_INTERFACE)? {
        if field!(cpu, GiccEntry, flags)? & (ENABLED | ONLINE_CAPABLE) != 0 {
            affinities.push(field!(cpu, GiccEntry, mpidr)?);
        }
    }
    Ok(affinities)
}

fn device(name: &str, class: Class, ranges: Vec<(Region, Role)>) -> Device {
    let start = ranges.first().map_or(0, |(region, _)| region.start());
    let path = format!("{name}@{start:x}");
    Device { path, models: name.into(), class, is_enabled: true, ranges, ..Device::default() }
}

fn with_registers(name: &str, class: Class, registers: Region) -> Device {
    device(name, class, alloc::vec![(registers, Role::Registers)])
}

pub(super) fn add_all(machine: &mut Machine, set: &TableSet) -> Result<(), Error> {
    let madt = set.require(b"APIC")?;
    machine.add_device(device("gic", Class::Gic, gic_ranges(madt)?))?;
    for frame in entries_of(madt, MSI_FRAME)? {
        let start = field!(frame, GicMsiFrameEntry, physical_base_address)?;
        let registers = frame.region(start, PAGE_SIZE)?;
        machine.add_device(with_registers("gic-v2m-frame", Class::Passive, registers))?;
    }
    for entry in entries_of(madt, ITS)? {
        let registers =
            entry.region(field!(entry, ItsEntry, physical_base_address)?, 2 * GIC_FRAME)?;
        let mut its = with_registers("its", Class::Its, registers);
        (its.handle, its.is_msi_controller) = (its_of(entry), true);
        if entry.number(ITS_FLAGS, 1)? & ITS_NOT_COHERENT != 0 {
            its.flaw = Some("coherent access to its tables");
        }
        machine.add_device(its)?;
    }
    add_timers(machine, set.require(b"GTDT")?)?;
    if let Some(console) = machine.console {
        machine.add_device(with_registers("console", Class::Passive, console.registers))?;
    }
    Ok(())
}

fn gic_ranges(madt: View) -> Result<Vec<(Region, Role)>, Error> {
    let [distributor] = entries_of(madt, DISTRIBUTOR)?[..] else { return Err(Error::NoGic) };
    let mut ranges = Vec::new();
    for entry in entries_of(madt, REDISTRIBUTORS)? {
        let start = field!(entry, GicRedistributorEntry, discovery_range_base_address)?;
        let size = field!(entry, GicRedistributorEntry, discovery_range_length)?;
        ranges.push((entry.region(start, size)?, Role::Redistributors(None)));
    }
    // Redistributors that can lose power are listed with their CPUs.
    let version = field!(distributor, GicdEntry, gic_version)?;
    let mut cpus = entries_of(madt, CPU_INTERFACE)?;
    cpus.retain(|cpu| field!(cpu, GiccEntry, flags).is_ok_and(|flags| flags & ENABLED != 0));
    if ranges.is_empty() {
        // Version 0 leaves it to the hardware. With this stride, only the first in each range is looked at.
        let size = if version == 3 { 2 * GIC_FRAME } else { 4 * GIC_FRAME };
        for cpu in &cpus {
            match field!(cpu, GiccEntry, gicr_base_address)? {
                0 => {}
                start => ranges.push((cpu.region(start, size)?, Role::Redistributors(Some(size)))),
            }
        }
    }
    let is_v2 = ranges.is_empty();
    if is_v2 {
        let cpu = cpus.first().filter(|_| version < 3).ok_or(Error::NoGic)?;
        let start = field!(cpu, GiccEntry, gic_registers_address)?;
        ranges.push((cpu.region(start, 2 * PAGE_SIZE)?, Role::Registers));
    }
    let start = field!(distributor, GicdEntry, physical_base_address)?;
    let size = if is_v2 { PAGE_SIZE } else { GIC_FRAME };
    ranges.insert(0, (distributor.region(start, size)?, Role::Registers));
    Ok(ranges)
}

fn add_timers(machine: &mut Machine, gtdt: View) -> Result<(), Error> {
    let count = gtdt.count(TIMER_COUNT, 4)?;
    let timers = gtdt.after(gtdt.count(TIMER_OFFSET, 4)?)?.entries(|timer| timer.count(1, 2));
    for timer in timers.take(count) {
        let timer = timer?;
        let page = |view: View, offset| view.region(view.number(offset, 8)?, PAGE_SIZE);
        let mut add = |name, page| machine.add_device(with_registers(name, Class::Passive, page));
        match timer.bytes[0] {
            TIMER_BLOCK => {
                add("timers", page(timer, 4)?)?;
                for frame in timer.array(timer.count(16, 4)?, timer.count(12, 4)?, 40)? {
                    if frame.number(36, 4)? & SECURE_FRAME == 0 {
                        add("timer", page(frame, 4)?)?;
                    }
                }
            }
            WATCHDOG if timer.number(24, 4)? & SECURE_WATCHDOG == 0 => {
                add("watchdog", page(timer, 4)?)?;
                add("watchdog", page(timer, 12)?)?;
            }
            _ => {}
        }
    }
    Ok(())
}

/// The address of the UART that the SPCR names.
pub(super) fn uart_address(spcr: View) -> Option<u64> {
    spcr.number(ADDRESS, 8)
        .ok()
        .filter(|start| *start != 0 && spcr.number(ADDRESS_SPACE, 1) == Ok(0))
}

/// That UART, if the hypervisor can print on it. The guest could move one that is on PCI.
pub fn console(set: &TableSet) -> Option<Console> {
    use SpcrInterfaceType::*;
    let spcr = set.find(b"SPCR")?;
    if spcr.number(PCI_DEVICE_ID, 2).ok()? != NOT_ON_PCI {
        return None;
    }
    let width = match spcr.number(ACCESS_SIZE, 1).ok()? {
        2 => 2,
        3 => 4,
        _ => 1,
    };
    let (uart, size) = match SpcrInterfaceType::from(spcr.number(INTERFACE_TYPE, 1).ok()? as u8) {
        ArmPL011 | ArmSBSAGeneric | ArmSBSAGeneric32bit => (Uart::PL011, PAGE_SIZE),
        Full16550 | Full16450 | Generic16550 => (Uart::ns16550(0, width, width), 8 * width),
        Nvidia16550 => (Uart::ns16550(0, 4, 4), 32),
        _ => return None,
    };
    Console::new(Region::new(uart_address(spcr)?, size)?, uart, None)
}
