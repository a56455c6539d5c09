//! Copying UEFI's tables and variables while it still runs.

use core::ptr;

use uefi::boot::{self, MemoryType, OpenProtocolAttributes, OpenProtocolParams, SearchType};
use uefi::mem::memory_map::MemoryMap;
use uefi::proto::unsafe_protocol;
use uefi::runtime::{self, VariableAttributes, VariableVendor};
use uefi::{CStr16, Guid, Handle, Identify, Status, system};
use uefi_raw::protocol::pci::root_bridge::PciRootBridgeIoProtocol;
use xomvisor_abi::PAGE_SIZE;
use xomvisor_guest_loader::acpi::{self, resources};
use xomvisor_guest_loader::acpi::{Read, collect};
use xomvisor_guest_loader::firmware_record::{Full, Item, KeptMemory, Recorder};
use xomvisor_guest_loader::{firmware_tables, guest_uefi};
use xomvisor_memory::Region;

/// The room for one variable's data.
pub const SCRATCH_SIZE: usize = 1 << 20;
/// The most variables, the most letters in the name of one, and the most descriptors of one root bridge.
const MAX_VARIABLES: usize = 4096;
const MAX_NAME: usize = 1024;
const MAX_DESCRIPTORS: usize = 16;

/// The crate's own panics at a descriptor that it does not know.
#[unsafe_protocol(PciRootBridgeIoProtocol::GUID)]
#[repr(transparent)]
struct RootBridge(PciRootBridgeIoProtocol);

/// The address of one of UEFI's configuration tables.
pub fn find_table(guid: Guid) -> Option<u64> {
    system::with_config_table(|all| Some(all.iter().find(|it| it.guid == guid)?.address as u64))
}

/// Records all that the guest is to keep, and the ACPI tables at `acpi` if those describe the machine.
pub fn fill(out: &mut Recorder, acpi: Option<u64>, scratch: &mut [u8]) -> Result<(), acpi::Error> {
    let map = boot::memory_map(MemoryType::LOADER_DATA).ok();
    let ranges = || {
        let entries = map.iter().flat_map(|map| map.entries());
        entries.filter_map(|it| {
            Some((Region::new(it.phys_start, it.page_count.checked_mul(PAGE_SIZE)?)?, it))
        })
    };
    // Firmware may have no mapping for any other address, and its own handler would then hang.
    let end_of_memory_at = |address: u64| {
        let (region, entry) = ranges().find(|(region, _)| region.holds(address))?;
        let unmapped = [MemoryType::CONVENTIONAL, MemoryType::UNUSABLE, MemoryType::MMIO];
        if unmapped.contains(&entry.ty) { None } else { Some(region.end()) }
    };
    let read: Read = &|address, size| {
        let wanted = Region::new(address, size as u64).filter(|_| address != 0)?;
        let mut checked = wanted.start();
        while checked < wanted.end() {
            checked = end_of_memory_at(checked)?;
        }
        // SAFETY: UEFI maps the memory that is in use, and nothing changes its tables while this runs.
        Some(unsafe { core::slice::from_raw_parts(address as *const u8, size) })
    };

    // What does not fit is left out. That can only give the guest less.
    if let Some(address) = acpi {
        for (region, entry) in ranges() {
            let memory =
                KeptMemory { region, kind: entry.ty.0.into(), attributes: entry.att.bits() };
            let _ = out.add_memory(memory);
        }
        add_root_bridges(out, read);
        collect::collect(address, read, out)?;
    }
    let vendor = bytemuck::cast_slice(system::firmware_vendor().to_u16_slice());
    let _ = out.add(Item::Vendor, &[&system::firmware_revision().to_le_bytes(), vendor]);
    if let Some(address) = find_table(guest_uefi::SMBIOS) {
        firmware_tables::record_smbios(address, read, out);
    }
    if let Some(address) = find_table(guest_uefi::OWNERS_KEYS) {
        firmware_tables::record_owners_keys(address, read, out);
    }
    if add_variables(out, scratch).is_err() {
        let _ = out.add(Item::LostVariable, &[]);
    }
    // It has held variables that only boot services may read.
    scratch.fill(0);
    Ok(())
}

fn add_root_bridges(out: &mut Recorder, read: Read) {
    let Ok(handles) = boot::locate_handle_buffer(SearchType::ByProtocol(&RootBridge::GUID)) else {
        return;
    };
    for (segment, address) in handles.iter().copied().filter_map(ask_root_bridge) {
        let is_descriptor = |index: &usize| {
            let descriptor = read(address + (index * resources::QWORD_SIZE) as u64, 1);
            descriptor.is_some_and(|bytes| resources::is_qword(bytes[0]))
        };
        let count = (0..MAX_DESCRIPTORS).take_while(is_descriptor).count();
        if let Some(descriptors) = read(address, count * resources::QWORD_SIZE) {
            let _ = out.add(Item::RootBridge, &[&segment.to_le_bytes(), descriptors]);
        }
    }
}

/// Its segment, and the address of its descriptors.
fn ask_root_bridge(handle: Handle) -> Option<(u32, u64)> {
    let parameters = OpenProtocolParams { handle, agent: boot::image_handle(), controller: None };
    // SAFETY: nothing else runs that could uninstall it. To open it exclusively would stop the bus's drivers.
    let bridge = unsafe {
        boot::open_protocol::<RootBridge>(parameters, OpenProtocolAttributes::GetProtocol)
    };
    let bridge = bridge.ok()?;
    let mut descriptors = ptr::null();
    // SAFETY: firmware only writes the pointer.
    let status = unsafe { (bridge.0.configuration)(&raw const bridge.0, &raw mut descriptors) };
    if status.is_success() { Some((bridge.0.segment_number, descriptors as u64)) } else { None }
}

/// Adds each variable that an operating system may read. An error means that some could not be added.
fn add_variables(out: &mut Recorder, scratch: &mut [u8]) -> Result<(), Full> {
    let mut name = [0; MAX_NAME];
    let mut vendor = VariableVendor(Guid::ZERO);
    let mut outcome = Ok(());
    for _ in 0..MAX_VARIABLES {
        match runtime::get_next_variable_key(&mut name, &mut vendor) {
            Ok(()) => {}
            Err(error) if error.status() == Status::NOT_FOUND => return outcome,
            Err(_) => break,
        }
        let Ok(name) = CStr16::from_u16_until_nul(&name) else { break };
        match runtime::get_variable(name, &vendor, scratch) {
            Ok((data, attributes)) if attributes.contains(VariableAttributes::RUNTIME_ACCESS) => {
                let name = bytemuck::cast_slice(name.to_u16_slice_with_nul());
                outcome = outcome.and(out.add_variable(
                    vendor.0.to_bytes(),
                    name,
                    attributes.bits(),
                    data,
                ));
            }
            Ok(_) => {}
            Err(_) => outcome = Err(Full),
        }
    }
    Err(Full)
}
