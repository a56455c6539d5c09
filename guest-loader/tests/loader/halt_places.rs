use xomvisor_guest_loader::halt_places::choose;
use xomvisor_guest_loader::machine::Memory;

use crate::region;

fn starts(size: u64, reserved: u64) -> Vec<u64> {
    let ram = vec![region(0, 1 << 20), region(0x4000_0000, size)];
    let memory = Memory { ram, reserved: vec![region(reserved, 1)], ..Memory::default() };
    choose(&memory).iter().map(|place| place.start()).collect()
}

#[test]
fn the_places_stay_where_they_are_when_firmware_keeps_a_little_more() {
    let expected = [0x47ff_f000, 0x4fff_f000, 0x57ff_f000, 0x5fff_f000];
    assert_eq!([starts(0x3f00_0000, 0), starts(0x3e00_0000, 0)], [expected; 2]);
}

#[test]
fn no_place_is_in_reserved_memory_or_outside_ram() {
    assert_eq!(starts(0x3f00_0000, 0x4fff_f800), [0x47ff_f000, 0x57ff_f000, 0x5fff_f000]);
    assert_eq!(choose(&Memory::default()), []);
}
