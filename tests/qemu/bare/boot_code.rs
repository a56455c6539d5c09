//! The code that only boot runs.

use xomvisor_tests::{Setup, Stage2};

use super::*;

/// Where the header says that the entry point for UEFI is, and where all code ends.
const ENTRY_FIELD: u64 = 72;

#[test]
fn boot_only_code_is_in_no_map_once_the_guest_runs() {
    let guest = Bare::locked(Setup::bare().with_debugger());
    let image = guest.summary_address("kept from the guest at");
    let fields = guest.read_physical(image + ENTRY_FIELD, 8);
    let [entry, end_of_code] =
        [0, 1].map(|index| image + u64::from(u32::from_le_bytes(fields.as_chunks().0[index])));

    let own = Stage2::read_own(&guest);
    let executable: Vec<_> = own.mappings.iter().filter(|mapping| mapping.executable[1]).collect();
    let resident = executable[0].range.start..executable[executable.len() - 1].range.end;
    assert!(executable.iter().all(|mapping| !mapping.writable));
    assert_eq!(resident.end, end_of_code);
    assert!(resident.end - resident.start <= 192 << 10, "{resident:x?}");
    assert!(resident.contains(&guest.on_every_cpu("$VBAR_EL2")));

    let boot_only = image..resident.start;
    assert!(boot_only.contains(&entry));
    assert_eq!(own.overlapping(&boot_only).next(), None);
    assert_eq!(Stage2::read(&guest).overlapping(&boot_only).next(), None);
}
