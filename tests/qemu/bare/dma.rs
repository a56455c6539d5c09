//! Counting refused DMA, with QEMU's teaching device, which copies memory on request.

use xomvisor_tests::{LINEAR_MAP, Setup};

use super::*;

/// The device's configuration space, as 00:01.0.
const CONFIG: u64 = LINEAR_MAP + 0x40_1000_8000;
/// Where its registers are put.
const REGISTERS: u64 = 0x1000_0000;
/// Its own buffer.
const BUFFER: u64 = 0x4_0000;

/// Has the device read one byte, which is one access.
fn read_byte(guest: &mut Bare, physical: u64) {
    let [source, target, size, command] =
        [0x80, 0x88, 0x90, 0x98].map(|it| LINEAR_MAP + REGISTERS + it);
    for (register, value) in [(source, physical), (target, BUFFER), (size, 1), (command, 1)] {
        guest.store(register, value);
    }
    assert!((0..100_000).any(|_| guest.load(command) & 1 == 0));
}

#[test]
fn each_refused_access_of_a_device_is_counted_once() {
    let mut guest = Bare::boot(Setup::bare().with(|machine| {
        machine.add_smmu();
        machine.add(["-device", "edu,addr=1,dma_mask=0xffffffff"]);
    }));
    let (first_bar, command, decode_and_master) = (CONFIG + 0x10, CONFIG + 4, 6);
    guest.call("store32", &[first_bar, REGISTERS]).value();
    guest.call("store32", &[command, decode_and_master]).value();

    let (own, setter) = (guest.physical(scratch(0)), guest.setter_address());
    read_byte(&mut guest, own);
    assert_eq!(guest.query(Query::Violations), 0);
    // In all these are more than the log lets through.
    let mut refused = 0;
    for accesses in [1, 2, 20] {
        for _ in 0..accesses {
            read_byte(&mut guest, setter);
        }
        refused += accesses;
        assert_eq!(guest.query(Query::Violations), refused);
    }
}
