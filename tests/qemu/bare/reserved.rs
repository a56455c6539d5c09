//! Memory that firmware has reserved.

use xomvisor_abi::call::{Call, Status};
use xomvisor_tests::{LINEAR_MAP, Setup, Stage2};

use super::*;

const FIRMWARE: u64 = 0x7000_0000;
/// The machine's flash stands in for a frame buffer.
const VRAM: u64 = 0x0400_0000;
/// The machine has nothing at all here.
const VOID: u64 = 0xc000_0000;

/// The clock is a device that the guest gets, and fw_cfg is one that it does not.
fn boot(user: &str) -> Bare {
    let nodes = format!(
        r#"/ {{
            /delete-node/ flash@0;
            reserved-memory {{
                #address-cells = <2>; #size-cells = <2>; ranges;
                firmware: firmware {{ reg = <0 {FIRMWARE:#x} 0 0x2000>; no-map; }};
                vram: vram {{ reg = <0 {VRAM:#x} 0 0x2000>, <0 {VOID:#x} 0 0x1000>; no-map; }};
            }};
            {user} {{ memory-region = <&firmware>, <&vram>; }};
        }};"#
    );
    Bare::locked(
        Setup::bare().board("iommu=smmuv3").edit_tree(|source| source + &nodes).with_debugger(),
    )
}

fn maps(guest: &Bare) -> [Stage2; 3] {
    [Stage2::read(guest), Stage2::read_for_devices(guest, SMMU_REGISTERS), Stage2::read_own(guest)]
}

#[test]
fn no_map_memory_is_in_no_map_of_the_guests_the_devices_or_the_hypervisors() {
    let mut guest = boot("fw-cfg@9020000");
    for address in [FIRMWARE, FIRMWARE + 0x1ff8, VRAM].map(|address| LINEAR_MAP + address) {
        assert_eq!(guest.call("store", &[address, 1]).abort(), (WRITE_DENIED, address));
        assert_eq!(guest.call("load", &[address]).abort(), (READ_DENIED, address));
    }
    for map in maps(&guest) {
        let mapped = [FIRMWARE - 1, FIRMWARE, FIRMWARE + 0x1fff, FIRMWARE + 0x2000]
            .map(|at| map.at(at).is_some());
        assert_eq!(mapped, [true, false, false, true]);
    }
}

#[test]
fn control_it_is_the_guests_if_its_device_refers_to_it_even_outside_ram() {
    let mut guest = boot("pl031@9010000");
    guest.store(LINEAR_MAP + FIRMWARE, 7);
    assert_eq!(guest.load(LINEAR_MAP + FIRMWARE), 7);
    guest.call("store32", &[LINEAR_MAP + VRAM, 0]).value();
    let [_, devices, own] = maps(&guest);
    assert!(devices.at(VRAM).is_some() && own.at(VRAM).is_none());
    let code = guest.map(0, VRAM, false);
    assert_eq!(guest.hvc(Call::SealCode as u32, &[code, 4096, 0, 0]), Status::Invalid as i64);
}

#[test]
fn a_page_table_where_nothing_answers_does_not_fault_the_hypervisor() {
    let mut guest = boot("pl031@9010000");
    guest.store(symbol("user_root") + 8, VOID | 3);
    let jump_table = 1 << 39;
    assert_eq!(guest.call("load", &[jump_table]).fault().esr & 0x3c, 0x14, "an abort in the walk");
    assert_eq!(guest.hvc(Call::SealCode as u32, &[scratch(0), 4096, jump_table, 1]), 0);
}
