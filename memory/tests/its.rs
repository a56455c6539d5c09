//! The tables that an ITS gets in place of the guest's.

use std::sync::atomic::{AtomicU64, Ordering};

use xomvisor_memory::{Error, ItsShape, ItsTables};
use xomvisor_policy::its::{Command, VALID};

const GUESTS: u64 = 0x4000_0000;

/// With room for 1,024 devices.
fn tables() -> (ItsTables, &'static [AtomicU64]) {
    let first_level = &*Box::leak(Box::<[AtomicU64; 2]>::default());
    let shape = ItsShape { device_entry: 8, event_entry: 12, event_bits: 10 };
    (ItsTables::new(shape, first_level), first_level)
}

fn prepare(tables: &mut ItsTables, words: [u64; 4]) -> Result<[u64; 4], Error> {
    tables.prepare(Command::decode(words).unwrap(), words)
}

/// Returns the third word of MAPD, as the hardware gets it.
fn map(tables: &mut ItsTables, device: u64, bits: u64, valid: u64) -> Result<u64, Error> {
    prepare(tables, [device << 32 | 0x08, bits - 1, valid | GUESTS, 0]).map(|words| words[2])
}

#[test]
fn no_two_devices_share_a_table_and_none_gets_the_guests() {
    let (mut tables, first_level) = tables();
    let mut places = [1, 2, 512].map(|device| map(&mut tables, device, 5, VALID).unwrap());
    assert!(places.iter().all(|it| it & VALID != 0 && it % 256 == 0 && *it != VALID | GUESTS));
    places.sort_unstable();
    assert!(places.windows(2).all(|pair| pair[1] - pair[0] >= 12 << 5));
    let [low, high] = [0, 1].map(|index| first_level[index].load(Ordering::Relaxed));
    assert!(low != high && low & high & VALID != 0 && (low | high) % 4096 == 0);
    assert_eq!(map(&mut tables, 1, 5, 0), Ok(0));
}

#[test]
fn a_table_is_used_again_only_once_its_device_has_let_it_go() {
    let (mut tables, first_level) = tables();
    let first = map(&mut tables, 1, 5, VALID).unwrap();
    let page = first_level[0].load(Ordering::Relaxed);
    let second = map(&mut tables, 1, 5, VALID).unwrap();
    assert_ne!(second, first);
    assert_ne!(map(&mut tables, 2, 6, VALID), Ok(first));
    assert_eq!(map(&mut tables, 3, 5, VALID), Ok(first));
    map(&mut tables, 1, 5, 0).unwrap();
    assert_eq!(map(&mut tables, 4, 5, VALID), Ok(second));
    assert_eq!(first_level[0].load(Ordering::Relaxed), page);
}

#[test]
fn no_command_reaches_beyond_a_table() {
    let (mut tables, _) = tables();
    assert_eq!(map(&mut tables, 1024, 1, VALID), Err(Error::NoEvent(1024)));
    assert_eq!(map(&mut tables, 1, 11, VALID), Err(Error::NoEvent(1)));
    map(&mut tables, 1023, 10, VALID).unwrap();
    let mut passes = |words| prepare(&mut tables, words) == Ok(words);
    let map_event = |device: u64, event, collection| [device << 32 | 0x0a, event, collection, 0];
    assert!(passes(map_event(1023, 1023, 511)) && passes([0x09, 0, VALID | 511, 0]));
    for beyond in
        [map_event(1023, 1024, 0), map_event(1023, 0, 512), map_event(1, 0, 0), [0x09, 0, 512, 0]]
    {
        assert!(!passes(beyond), "{beyond:x?}");
    }
}
