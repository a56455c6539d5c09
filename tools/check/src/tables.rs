//! A folder of ACPI tables, such as `/sys/firmware/acpi/tables`.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use xomvisor_guest_loader::acpi::table_set::MAX_TABLE_SIZE;
use xomvisor_guest_loader::acpi::{self, collect};
use xomvisor_guest_loader::firmware_record::{self, Record, Recorder};
use xomvisor_support::files;

/// The files that may be in such a folder, and that no root table lists.
const UNLISTED: [&[u8]; 4] = [b"RSD ", b"RSDT", b"XSDT", b"FACS"];

/// A machine's tables, in the order in which firmware lists them.
pub struct AcpiTables(Vec<Vec<u8>>);

impl AcpiTables {
    /// Reads each file in a folder, whatever its name. Several SSDTs are in the order of the numbers in their names.
    pub fn read(folder: &Path) -> Result<Self> {
        let mut paths = Vec::new();
        let cannot_list = || format!("cannot list {}", folder.display());
        for entry in std::fs::read_dir(folder).with_context(cannot_list)? {
            let path = entry.with_context(cannot_list)?.path();
            if path.is_file() {
                paths.push(path);
            }
        }
        paths.sort_by_key(|path| (path.as_os_str().len(), path.clone()));
        let mut tables = Vec::new();
        for path in paths {
            // One that is too large is refused by its own header.
            let bytes = files::read_at_most(&path, 16 * MAX_TABLE_SIZE as u64)?;
            let is_name = |name: &[u8]| name.iter().all(u8::is_ascii_graphic);
            if bytes.get(..4).is_some_and(|name| is_name(name) && !UNLISTED.contains(&name)) {
                tables.push(bytes);
            }
        }
        let is_known =
            |table: &Vec<u8>| [b"FACP", b"APIC", b"DSDT"].iter().any(|it| table.starts_with(*it));
        ensure!(
            tables.iter().any(is_known),
            "it has no ACPI tables: pass a folder such as /sys/firmware/acpi/tables"
        );
        Ok(Self(tables))
    }

    /// Calls `read` with them as the hypervisor would have them.
    pub(crate) fn with_record<T>(
        &self,
        read: impl FnOnce(Record) -> Result<T, acpi::Error>,
    ) -> Result<T, acpi::Error> {
        let mut room = vec![0; firmware_record::MAX_SIZE];
        let mut recorder = Recorder::new(&mut room);
        for table in &self.0 {
            collect::add_table(table, &mut recorder)?;
        }
        read(recorder.finish())
    }
}
