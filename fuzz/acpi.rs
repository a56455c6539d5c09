//! ACPI tables, end to end, through all that boot does with them.

#![no_main]

use xomvisor_guest_loader::acpi::guest_tables::Guest;
use xomvisor_guest_loader::acpi::{self, Acpi, collect};
use xomvisor_guest_loader::block::Block;
use xomvisor_guest_loader::config::Config;
use xomvisor_guest_loader::devices::{Devices, Probe};
use xomvisor_guest_loader::firmware_record::{KeptMemory, Record, Recorder};
use xomvisor_guest_loader::guest_uefi::Inputs;
use xomvisor_guest_loader::machine::Memory;
use xomvisor_memory::Region;

/// In a table's header.
const LENGTH: std::ops::Range<usize> = 4..8;
const CHECKSUM: usize = 9;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let mut room = vec![0; bytes.len() * 2 + 4096];
    let mut recorder = Recorder::new(&mut room);
    // The same bytes as firmware's memory, with the root's pointer at their start.
    let read = |address: u64, size: usize| bytes.get(address as usize..)?.get(..size);
    let _ = collect::collect(0, &read, &mut Recorder::new(&mut [0; 4096]));

    let _ = recorder.add_memory(KeptMemory { region: Region::page_of(0), kind: 10, attributes: 8 });
    let mut rest = bytes;
    while let Some(length) = rest.get(LENGTH) {
        let length = u32::from_le_bytes([length[0], length[1], length[2], length[3]]) as usize;
        let (table, later) = rest.split_at(length.max(LENGTH.end).min(rest.len()));
        let _ = collect::add_table(&repaired(table), &mut recorder);
        rest = later;
    }
    let _ = boot(recorder.finish()).map_err(|error| error.to_string());
});

/// With a wrong length or checksum, little else would be reached.
fn repaired(table: &[u8]) -> Vec<u8> {
    let mut copy = table.to_vec();
    copy[LENGTH].copy_from_slice(&(table.len() as u32).to_le_bytes());
    let sum = copy.iter().fold(0_u8, |sum, byte| sum.wrapping_add(*byte));
    if let Some(checksum) = copy.get_mut(CHECKSUM) {
        *checksum = checksum.wrapping_sub(sum);
    }
    copy
}

fn boot(record: Record) -> Result<(), acpi::Error> {
    let acpi = &Acpi::open(record)?;
    let memory = Memory { ram: vec![Region::page_of(1 << 30)], ..Memory::default() };
    let machine = &acpi.describe(memory, None)?;
    for trust_dma in [false, true] {
        let devices =
            &Devices::choose(machine, &Config { trust_dma, ..Config::default() }, &mut Fit);
        assert!(devices.grants(machine).all(|(_, region, _)| region.round_out().contains(region)));
        acpi.smmu_interrupts(devices);
        let guest = Guest { acpi, machine, devices, is_hidden: &|address| address == 0 };
        let inputs = Inputs {
            record,
            machine,
            acpi: Some(guest),
            event_log: None,
            own: &[],
            code: None,
            is_secure_boot: false,
        };
        let _ = inputs.write(&mut Block::new(&mut vec![0; inputs.size_bound()], 1 << 30));
    }
    Ok(())
}

/// Hardware that lacks nothing.
struct Fit;

impl Probe for Fit {
    fn smmu(&mut self, _: Region, _: u32) -> Result<u32, &'static str> {
        Ok(16)
    }

    fn its(&mut self, _: Region) -> Result<(), &'static str> {
        Ok(())
    }
}
