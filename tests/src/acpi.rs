//! Boots by EDK2 with ACPI, and the tables in a machine's memory.

use std::path::{Path, PathBuf};

use xomvisor_guest_loader::acpi::collect;
use xomvisor_guest_loader::firmware_record::{self, Item, Recorder};

use crate::{EDK2, Setup, Vm, xomvisor};

const RAM: u64 = 0x4000_0000;
/// `ccmp x18, #0, #13, pl`, which starts with "MZ".
const MZ: u32 = 0xfa40_5a4d;

/// The maker in the pointer to QEMU's own tables, and in that to the guest's.
pub const FIRMWARES: &str = "BOCHS ";
/// See [`FIRMWARES`].
pub const GUESTS: &str = "XOMVSR";

impl Setup {
    /// Packs the kernel with these settings, for EDK2 to start with ACPI. Change the kernel first.
    pub fn by_acpi(self, settings: &str) -> Self {
        let setup = self.edit_kernel(|image| {
            // The bare-metal guest's branch makes way for the mark of an EFI stub.
            if !image.starts_with(b"MZ") {
                let branch = u32::from_le_bytes(*image.first_chunk().unwrap()) - 1;
                image[..8].copy_from_slice([MZ, branch].map(u32::to_le_bytes).as_flattened());
            }
        });
        let [pack, config] = [setup.file("pack.efi"), setup.file("config")];
        let keys = setup.test_key.map(|key| xomvisor::qemu::tree::bytes(&key));
        let keys = keys.map_or(String::new(), |key| format!("module-keys = {key};"));
        let node = format!("compatible = \"xomvisor,config\"; {keys} {settings}");
        std::fs::write(&config, format!("/ {{ chosen {{ xomvisor {{ {node} }}; }}; }};")).unwrap();
        let [out, config, kernel] = [&pack, &config, &setup.kernel].map(|it| it.to_str().unwrap());
        let (status, _, errors) =
            xomvisor(&["pack", "-o", out, "--kernel", kernel, "--config", config]);
        assert_eq!(status, 0, "{errors}");
        setup.native().board("virtualization=on,acpi=on").with(|machine| {
            machine.kernel = pack;
            machine.memory = machine.memory.min(512);
            machine.cpu += ",lpa2=off";
            machine.add(["-bios", EDK2]);
        })
    }
}

/// A table in a machine's memory.
pub struct Table {
    /// Its physical address.
    pub address: u64,
    /// Its bytes.
    pub bytes: Vec<u8>,
}

impl Vm {
    /// The tables that the hypervisor would read, below the pointer that has this maker.
    pub fn acpi_tables(&self, maker: &str) -> Vec<Table> {
        let ram = self.read_physical(RAM, self.setup.memory << 20);
        let read = |address: u64, size| ram.get(address.checked_sub(RAM)? as usize..)?.get(..size);
        let mut room = vec![0; firmware_record::MAX_SIZE];
        for at in memchr::memmem::find_iter(&ram, b"RSD PTR ") {
            let mut recorder = Recorder::new(&mut room);
            if ram[at + 9..].starts_with(maker.as_bytes())
                && collect::collect(RAM + at as u64, &read, &mut recorder).is_ok()
            {
                // Firmware's own copies are the highest.
                let locate = |bytes: &[u8]| Table {
                    address: RAM + memchr::memmem::rfind(&ram, bytes).unwrap() as u64,
                    bytes: bytes.to_vec(),
                };
                return recorder.finish().all(Item::AcpiTable).map(locate).collect();
            }
        }
        panic!("there are no sound tables by {maker}");
    }
}

/// Writes tables to a new folder, as Linux shows them.
pub fn write_folder(tables: &[Table], folder: &Path) -> PathBuf {
    std::fs::create_dir(folder).unwrap();
    for (number, table) in tables.iter().enumerate() {
        let name = format!("{}{number}", table.bytes[..4].escape_ascii());
        std::fs::write(folder.join(name), &table.bytes).unwrap();
    }
    folder.into()
}
