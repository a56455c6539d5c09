//! What becomes of each command for the ITS. The masks here are from the architecture's diagrams.

use xomvisor_policy::its_command::{Command, Limits, Need, OutOfRange};
use xomvisor_policy::its_registers::VALID;

const LIMITS: Limits = Limits { devices: 1 << 10, event_bits: 14, collections: 8 };
/// Their numbers need not be in a row.
const REDISTRIBUTORS: [u16; 2] = [0, 5];

fn check(words: [u64; 4]) -> Result<(), OutOfRange> {
    Command::decode(words).unwrap().check(LIMITS, &REDISTRIBUTORS)
}

#[test]
fn only_a_gicv3s_commands_are_known() {
    let known = (0..256).filter(|number| Command::decode([*number, 0, 0, 0]).is_some());
    assert_eq!(Vec::from_iter(known), [1, 3, 4, 5, 8, 9, 10, 11, 12, 13, 14, 15]);
}

#[test]
fn a_command_keeps_its_own_fields_and_no_other_bit() {
    let (device, event, icid) = (0xffff_ffff << 32, 0xffff_ffff, 0xffff);
    let rdbase = 0xf_ffff_ffff << 16;
    for (number, valid, kept) in [
        (0x01, VALID, [device, event, icid, 0]),
        (0x03, VALID, [device, event, 0, 0]),
        (0x04, VALID, [device, event, 0, 0]),
        (0x05, VALID, [0, 0, rdbase, 0]),
        (0x08, VALID, [device, 0x1f, VALID, 0]),
        (0x08, 0, [device, 0, 0, 0]),
        (0x09, VALID, [0, 0, VALID | rdbase | icid, 0]),
        (0x09, 0, [0, 0, icid, 0]),
        (0x0a, VALID, [device, u64::MAX, icid, 0]),
        (0x0b, VALID, [device, event, icid, 0]),
        (0x0c, VALID, [device, event, 0, 0]),
        (0x0d, VALID, [0, 0, icid, 0]),
        (0x0e, VALID, [0, 0, rdbase, rdbase]),
        (0x0f, VALID, [device, event, 0, 0]),
    ] {
        let command = Command::decode([!0xff | number, u64::MAX, !VALID | valid, u64::MAX]);
        assert_eq!(command.unwrap().encode(None), [kept[0] | number, kept[1], kept[2], kept[3]]);
    }
}

#[test]
fn each_field_keeps_its_value_and_mapd_gets_the_hypervisors_table() {
    for words in [[7 << 32 | 0x0a, 9000 << 32 | 3, 2, 0], [0x0e, 0, 5 << 16, 6 << 16]] {
        assert_eq!(Command::decode(words).unwrap().encode(None), words);
    }
    let command = Command::decode([7 << 32 | 0x08, 3, VALID | 0x4000_0000, 0]).unwrap();
    let table = 0xf_1234_5678_9a00;
    assert_eq!(command.encode(Some(table)), [7 << 32 | 0x08, 3, VALID | table, 0]);
}

#[test]
fn each_rdbase_must_be_a_guarded_redistributor() {
    let commands: [fn(u64) -> [u64; 4]; 4] = [
        |target| [0x09, 0, VALID | target << 16, 0],
        |target| [0x05, 0, target << 16, 0],
        |target| [0x0e, 0, target << 16, 0],
        |target| [0x0e, 0, 0, target << 16],
    ];
    for command in commands {
        assert_eq!([0, 5].map(|target| check(command(target))), [Ok(()); 2]);
        for target in [1, 6, 1 << 16, 1 << 35 | 5] {
            assert_eq!(check(command(target)), Err(OutOfRange("RDbase", target)));
        }
    }
    assert_eq!(check([0x09, 0, 6 << 16, 0]), Ok(()), "to unmap a collection names none");
}

#[test]
fn an_lpi_must_be_inside_the_redistributors_tables() {
    let commands: [fn(u64) -> [u64; 4]; 2] =
        [|lpi| [0x0a, lpi << 32, 0, 0], |lpi| [0x0b, lpi, 0, 0]];
    for command in commands {
        assert_eq!([8192, 65535].map(|lpi| check(command(lpi))), [Ok(()); 2]);
        for lpi in [0, 1023, 8191, 65536, 0xffff_ffff] {
            assert_eq!(check(command(lpi)), Err(OutOfRange("pINTID", lpi)));
        }
    }
}

#[test]
fn a_device_a_size_and_a_collection_must_be_ones_that_the_its_has() {
    let event = 8192 << 32 | 8192;
    for number in [0x01, 0x03, 0x04, 0x08, 0x0a, 0x0b, 0x0c, 0x0f] {
        let with = |device: u64| check([device << 32 | number, event, 0, 0]);
        assert_eq!([1023, 1024].map(with), [Ok(()), Err(OutOfRange("DeviceID", 1024))]);
    }
    for number in [0x01, 0x09, 0x0a, 0x0b, 0x0d] {
        let with = |collection| check([number, event, collection, 0]);
        assert_eq!([7, 8].map(with), [Ok(()), Err(OutOfRange("ICID", 8))]);
    }
    let with = |size| check([0x08, size, VALID, 0]);
    assert_eq!([13, 14].map(with), [Ok(()), Err(OutOfRange("Size", 14))]);
    assert_eq!(OutOfRange("Size", 14).to_string(), "Size 0xe is out of range");
}

#[test]
fn the_limits_are_the_hardwares_as_far_as_the_tables_go() {
    let of = |devices, event_bits, collections| Limits { devices, event_bits, collections };
    assert_eq!(Limits::of(15 << 13 | 9 << 8, true), of(1 << 16, 10, 512));
    assert_eq!(Limits::of(u64::MAX, true), of(1 << 22, 32, 512));
    let collections = |features, has_table| Limits::of(features, has_table).collections;
    assert_eq!(collections(9 << 24, false), 9, "GITS_TYPER.HCC");
    assert_eq!(collections(1 << 36 | 3 << 32, true), 16, "GITS_TYPER.CIDbits");
}

#[test]
fn a_command_says_what_it_needs_of_the_tables() {
    let need =
        |number: u64, third| Command::decode([7 << 32 | number, 0x23, third, 0]).unwrap().need();
    assert_eq!(need(0x08, VALID), Need::NewTable { device: 7, bits: 4 });
    assert_eq!(need(0x08, 0), Need::NoTable { device: 7 });
    for number in [0x01, 0x03, 0x04, 0x0a, 0x0b, 0x0c, 0x0f] {
        assert_eq!(need(number, VALID), Need::Entry { device: 7, event: 0x23 });
    }
    assert_eq!([0x05, 0x09, 0x0d, 0x0e].map(|number| need(number, VALID)), [Need::Nothing; 4]);
}
