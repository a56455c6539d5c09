//! The ITS and the redistributors, whose own accesses to memory pass neither stage 2 nor an SMMU.
//!
//! Each control is `dma = "trust"`, with which the guest has the hardware itself.

use xomvisor_abi::call::{Call, Status};
use xomvisor_policy::its_registers::{BASER, CBASER, CREADR, CTLR, CWRITER, VALID};
use xomvisor_tests::{LINEAR_MAP, Setup, assert_matches};

use super::*;

const ITS: u64 = LINEAR_MAP + 0x0808_0000;
const REDISTRIBUTOR: u64 = LINEAR_MAP + 0x080a_0000;
const PROPBASER: u64 = REDISTRIBUTOR + 0x70;
const PENDBASER: u64 = REDISTRIBUTOR + 0x78;
const INDIRECT: u64 = 1 << 62;
/// In PROPBASER: LPIs have numbers of 16 bits.
const ID_BITS: u64 = 15;
/// Its bit is at the end of a pending table's first page, and is clear in a NOP.
const LPI: u64 = 8 * 4024 + 5;

/// Free RAM, in parts of 64 KiB.
const fn free(part: u64) -> u64 {
    0x6000_0000 + (part << 16)
}

const QUEUE: u64 = free(0);
const QUEUE_PAGES: u64 = 16;
/// A page that the tests may seal as code.
const MODULE: u64 = free(9);

/// Where the guest puts each table. It maps one event of one device, and raises it.
#[derive(Clone, Copy)]
struct Tables {
    settings: u64,
    pending: u64,
    /// The value for the first BASER.
    devices: u64,
    collections: u64,
    events: u64,
}

const HONEST: Tables = Tables {
    settings: free(1),
    pending: free(2),
    devices: free(3),
    collections: free(4),
    events: free(5),
};

impl Tables {
    /// Goes on whatever is refused.
    fn place(self, guest: &mut Bare) {
        guest.call("store", &[PROPBASER, self.settings | ID_BITS]);
        guest.call("store", &[PENDBASER, self.pending]);
        guest.call("store32", &[REDISTRIBUTOR, 1]);
        guest.store(ITS + BASER, VALID | self.devices);
        guest.store(ITS + BASER + 8, VALID | self.collections);
        guest.store(ITS + CBASER, VALID | QUEUE | (QUEUE_PAGES - 1));
        guest.call("store32", &[ITS + CTLR, 1]).value();
    }

    /// MAPD, MAPC, MAPTI and INT. Each entry that they write is at the end of its page.
    fn raise(self, guest: &mut Bare) {
        let (device, event, collection) = (511 << 32, 340, 511);
        for words in [
            [device | 0x08, 8, VALID | self.events],
            [0x09, 0, VALID | collection],
            [device | 0x0a, LPI << 32 | event, collection],
            [device | 0x03, event, 0],
        ] {
            issue(guest, words).value();
        }
    }
}

/// The queue never wraps, so any words that are left out are zero.
fn issue<const N: usize>(guest: &mut Bare, words: [u64; N]) -> xomvisor_tests::Outcome {
    let offset = guest.load(ITS + CWRITER);
    for (word, place) in words.into_iter().zip((LINEAR_MAP + QUEUE + offset..).step_by(8)) {
        guest.store(place, word);
    }
    guest.call("store", &[ITS + CWRITER, offset + 32])
}

fn seal_module(guest: &mut Bare) -> i64 {
    let code = guest.map(0, MODULE, false);
    guest.hvc(Call::SealCode as u32, &[code, 4096, 0, 0])
}

/// Takes a guest and a page to where it points a table.
type Way = fn(&mut Bare, u64) -> Tables;

const WRITING_WAYS: [(&str, Way); 5] = [
    ("the device table", |_, devices| Tables { devices, ..HONEST }),
    ("its second level", |guest, page| {
        guest.store(LINEAR_MAP + HONEST.devices, VALID | page);
        Tables { devices: HONEST.devices | INDIRECT, ..HONEST }
    }),
    ("the collection table", |_, collections| Tables { collections, ..HONEST }),
    ("the table in MAPD", |_, events| Tables { events, ..HONEST }),
    ("the pending table", |_, pending| Tables { pending, ..HONEST }),
];

#[test]
fn an_event_raises_its_lpi_in_the_guests_own_table() {
    let mut guest = Bare::locked(Setup::bare());
    HONEST.place(&mut guest);
    HONEST.raise(&mut guest);
    assert_eq!(guest.load(LINEAR_MAP + HONEST.pending + LPI / 8), 1 << (LPI % 8));
    assert_eq!([guest.load(ITS + CREADR), guest.query(Query::Violations)], [128, 0]);
}

#[test]
fn no_table_can_be_aimed_at_the_setter_sealed_text_or_the_hypervisor() {
    for (config, (name, way)) in
        ["", TRUST].into_iter().flat_map(|it| WRITING_WAYS.map(|way| (it, way)))
    {
        for target in ["the setter", "text", "the hypervisor"] {
            let mut guest =
                Bare::boot(Setup::bare().with(|machine| machine.smp = 1).config(config));
            assert_eq!((guest.lock_down(), seal_module(&mut guest)), (0, 0));
            let page = match target {
                // That table is aligned to 64 KiB, and the setter is not.
                "the setter" if name == "the pending table" => continue,
                "the setter" => guest.setter_address(),
                "text" => MODULE,
                _ => guest.summary_address("kept from the guest at"),
            };
            let (before, tables) = (guest.read_physical(page, 4096), way(&mut guest, page));
            tables.place(&mut guest);
            tables.raise(&mut guest);
            let is_written = guest.read_physical(page, 4096) != before;
            assert_eq!(is_written, config == TRUST, "{name} at {target}");
        }
    }
}

#[test]
fn a_table_that_is_sealed_later_is_never_written() {
    for (config, (name, way)) in
        ["", TRUST].into_iter().flat_map(|it| WRITING_WAYS.map(|way| (it, way)))
    {
        let mut guest = Bare::locked(Setup::bare().config(config));
        let tables = way(&mut guest, MODULE);
        tables.place(&mut guest);
        let status = seal_module(&mut guest);
        tables.raise(&mut guest);
        let is_written = guest.read_physical(MODULE, 4096) != [0; 4096];
        let expected = match (config, name) {
            (TRUST, _) => (0, true),
            // The hardware has that one, so it stays the guest's writable memory.
            (_, "the pending table") => (Status::Invalid as i64, true),
            _ => (0, false),
        };
        assert_eq!((status, is_written), expected, "{name}");
    }
}

#[test]
fn a_table_in_the_kernel_stops_lockdown() {
    for (config, status) in [("", Status::Invalid as i64), (TRUST, 0)] {
        let mut guest = Bare::boot(Setup::bare().config(config));
        let rodata = guest.physical(symbol("constant_page"));
        guest.store(PROPBASER, rodata | ID_BITS);
        assert_eq!(guest.lock_down(), status);
    }
}

#[test]
fn no_secret_can_be_read_as_settings_or_as_commands() {
    for config in ["", TRUST] {
        let mut guest = Bare::locked(Setup::bare().config(config));
        let hypervisor = guest.summary_address("kept from the guest at");
        // The last is a table that only ends in the hypervisor.
        for secret in [guest.setter_address(), hypervisor, hypervisor - (52 << 10)] {
            guest.call("store", &[PROPBASER, secret | ID_BITS]);
            assert_eq!(guest.load(PROPBASER) == secret | ID_BITS, config == TRUST);
        }
        for secret in [guest.setter_address(), hypervisor] {
            guest.call("store32", &[ITS + CTLR, 0]).value();
            guest.store(ITS + CWRITER, 0);
            guest.store(ITS + CBASER, VALID | secret);
            guest.call("store32", &[ITS + CTLR, 1]).value();
            let fault = guest.call("store", &[ITS + CWRITER, 32]).exception;
            assert_eq!(fault.map(|fault| fault.esr), (config != TRUST).then_some(WRITE_DENIED));
            assert_eq!(guest.load(ITS + CREADR), 32);
        }
    }
}

#[test]
fn lpis_cannot_get_a_table_that_was_not_judged() {
    for config in ["", TRUST] {
        let mut guest = Bare::locked(Setup::bare().config(config));
        let mut passes = |stub, place, value| guest.call(stub, &[place, value]).exception.is_none();
        let second = 0x2_0000;
        let unjudged = [
            // With the registers as reset left them, by halves, and for more LPIs than were set aside.
            passes("store32", REDISTRIBUTOR + second, 1),
            passes("store32", PENDBASER, 0x4fc0_0000),
            passes("store", PROPBASER, HONEST.settings | (ID_BITS + 1)),
        ];
        assert!(passes("store", PROPBASER, HONEST.settings | ID_BITS));
        assert!(passes("store", PENDBASER, HONEST.pending) && passes("store32", REDISTRIBUTOR, 1));
        let moved_in_use = passes("store", PENDBASER, free(7));
        assert_eq!((unjudged, moved_in_use), ([config == TRUST; 3], config == TRUST));
    }
}

#[test]
fn a_gicv4s_commands_are_refused() {
    let map_vpe = [0x29, 0, VALID];
    for config in ["", TRUST] {
        let mut guest = Bare::locked(Setup::bare().board("gic-version=4").config(config));
        HONEST.place(&mut guest);
        assert_eq!(guest.load(ITS + 8) & 2 != 0, config == TRUST, "GITS_TYPER.Virtual");
        assert_eq!(issue(&mut guest, map_vpe).exception.is_none(), config == TRUST);
    }
}

/// Issues a command, and reads from outside the machine what the real ITS has taken for it.
fn as_the_hardware_gets(guest: &mut Bare, words: [u64; 4]) -> Option<[u64; 4]> {
    let read = |guest: &Bare, address| {
        u64::from_le_bytes(guest.read_physical(address, 8).try_into().unwrap())
    };
    let registers = ITS - LINEAR_MAP;
    let before = read(guest, registers + CREADR);
    issue(guest, words).value();
    if read(guest, registers + CREADR) == before {
        return None;
    }
    let queue = read(guest, registers + CBASER) & 0xf_ffff_ffff_f000;
    Some(bytemuck::pod_read_unaligned(&guest.read_physical(queue + before, 32)))
}

/// The field's name, a command with the last value that it may have, and one with a value beyond that.
type Edge = (&'static str, [u64; 4], [u64; 4]);

/// Tries both commands of each, with two CPUs and with 14 bits in an EventID of device 1.
fn only_the_first_of_each_reaches_the_hardware(edges: &[Edge]) {
    for config in ["", TRUST] {
        let mut guest = Bare::locked(Setup::bare().config(config));
        HONEST.place(&mut guest);
        issue(&mut guest, [1 << 32 | 0x08, 13, VALID | free(10)]).value();
        for (field, last, beyond) in edges {
            let start = guest.log().len();
            let command = as_the_hardware_gets(&mut guest, *last).expect(field);
            assert_eq!(command[..2], last[..2], "{field}");
            let command = as_the_hardware_gets(&mut guest, *beyond);
            if config == TRUST {
                assert_eq!(command, Some(*beyond), "the control for {field}");
            } else {
                assert_eq!(command, None, "{field}");
                assert_matches(&guest.log()[start..], &format!("ITS command is ignored: {field}"));
            }
        }
    }
}

#[test]
fn no_command_names_a_redistributor_that_is_not_guarded() {
    only_the_first_of_each_reaches_the_hardware(&[
        ("RDbase 0x2", [0x09, 0, VALID | 1 << 16, 0], [0x09, 0, VALID | 2 << 16, 0]),
        ("RDbase 0x10000", [0x09, 0, VALID, 0], [0x09, 0, VALID | 1 << 32, 0]),
        ("RDbase 0x2", [0x05, 0, 1 << 16, 0], [0x05, 0, 2 << 16, 0]),
        ("RDbase 0x2", [0x0e, 0, 1 << 16, 0], [0x0e, 0, 2 << 16, 0]),
        ("RDbase 0x2", [0x0e, 0, 0, 1 << 16], [0x0e, 0, 0, 2 << 16]),
    ]);
}

#[test]
fn no_command_names_an_lpi_outside_the_tables() {
    let with_lpi = |lpi: u64| [1 << 32 | 0x0a, lpi << 32, 0, 0];
    let with_event = |event| [1 << 32 | 0x0b, event, 0, 0];
    only_the_first_of_each_reaches_the_hardware(&[
        ("pINTID 0x1fff", with_lpi(8192), with_lpi(8191)),
        ("pINTID 0x10000", with_lpi(0xffff), with_lpi(0x1_0000)),
        ("pINTID 0x1fff", with_event(8192), with_event(8191)),
    ]);
}

#[test]
fn no_command_names_a_device_an_event_or_a_collection_outside_its_table() {
    let map = |device: u64, size| [device << 32 | 0x08, size, VALID | free(20), 0];
    let raise = |device: u64, event| [device << 32 | 0x03, event, 0, 0];
    only_the_first_of_each_reaches_the_hardware(&[
        ("DeviceID 0x10000", map(0xffff, 0), map(0x1_0000, 0)),
        ("Size 0x10", map(2, 0), map(2, 16)),
        ("device 0x1 ", raise(1, 0x3fff), raise(1, 0x4000)),
        ("device 0x3 ", raise(2, 0), raise(3, 0)),
        ("ICID 0x200", [0x09, 0, VALID | 511, 0], [0x09, 0, VALID | 512, 0]),
        ("ICID 0x200", [0x0d, 0, 511, 0], [0x0d, 0, 512, 0]),
    ]);
}

#[test]
fn no_reserved_bit_of_a_command_reaches_the_hardware() {
    let clean = [0x09, 0, VALID | 1 << 16 | 7, 0];
    let dirty = [clean[0] | !0xff, u64::MAX, clean[2] | 0x7ff << 52, u64::MAX];
    for (config, expected) in [("", clean), (TRUST, dirty)] {
        let mut guest = Bare::locked(Setup::bare().config(config));
        HONEST.place(&mut guest);
        assert_eq!(as_the_hardware_gets(&mut guest, dirty), Some(expected));
    }
}

/// With 4 GiB of RAM.
const POOL_KIB: u64 = 1280 + 2048 + 4096;
const SPENT: &str = "used up their share of the pool: raise extra-pool-kib";

/// MAPD, for EventIDs of so many bits or to unmap the device.
fn map_device(guest: &mut Bare, device: u64, bits: Option<u64>) {
    let (size, valid) = bits.map_or((0, 0), |bits| (bits - 1, VALID));
    issue(guest, [device << 32 | 0x08, size, valid]).value();
}

#[test]
fn every_lpi_that_linux_can_use_fits_and_binding_again_takes_no_more() {
    let mut guest = Bare::locked(Setup::bare().board("iommu=smmuv3"));
    HONEST.place(&mut guest);
    let mut used = Vec::new();
    for bits in [Some(11), None, Some(3), None, Some(11)] {
        // Each is on a bus of its own.
        for bus in 0..28 {
            map_device(&mut guest, bus << 8, bits);
        }
        used.push(guest.query(Query::PoolUsed));
    }
    assert!(!guest.log().contains("ignored"));
    assert_eq!(used, [used[0]; 5]);
}

#[test]
fn tables_for_msis_cannot_drain_the_pool() {
    // With the larger pool as the control, the same requests take more than the budget of the default one.
    for (config, is_refused) in [("", true), ("extra-pool-kib = <16384>;", false)] {
        let ways: [fn(&mut Bare); 3] = [
            |guest| (0..64).for_each(|device| map_device(guest, device, Some(13))),
            |guest| (0..128).for_each(|page| map_device(guest, page * 512, Some(12))),
            |guest| {
                for block in 0..1500 {
                    guest.call("store", &[PENDBASER + 0x2_0000, 0x6100_0000 + (block << 21)]);
                }
            },
        ];
        for drain in ways {
            let setup = Setup::bare().board("iommu=smmuv3").with(|machine| machine.memory = 4096);
            let mut guest = Bare::locked(setup.config(config));
            HONEST.place(&mut guest);
            HONEST.raise(&mut guest);
            let before = guest.query(Query::PoolUsed) >> 10;
            drain(&mut guest);
            assert_eq!(guest.log().contains(SPENT), is_refused);
            let used = guest.query(Query::PoolUsed) >> 10;
            assert_eq!(used - before <= POOL_KIB * 3 / 4, is_refused, "{before} KiB, then {used}");
            assert_eq!(seal_module(&mut guest), 0);

            let pending = LINEAR_MAP + HONEST.pending + LPI / 8;
            guest.store(pending, 0);
            map_device(&mut guest, 511, None);
            HONEST.raise(&mut guest);
            assert_eq!(guest.load(pending), 1 << (LPI % 8));
        }
    }
}

#[test]
fn modules_that_fill_the_pool_leave_room_for_every_lpi() {
    let setup = Setup::bare().board("iommu=smmuv3").with(|machine| machine.memory = 2048);
    let mut guest = Bare::boot(setup);
    lock_down_with_slots(&mut guest);
    assert_eq!(seal_scattered(&mut guest, 0x6100_0000, 600).pop(), Some(Status::NoMemory as i64));

    HONEST.place(&mut guest);
    for bus in 2..30 {
        map_device(&mut guest, bus << 8, Some(11));
    }
    HONEST.raise(&mut guest);
    assert_eq!(guest.load(LINEAR_MAP + HONEST.pending + LPI / 8), 1 << (LPI % 8));
    assert!(!guest.log().contains("ignored") && guest.query(Query::Violations) == 0);
}

#[test]
fn the_real_queue_of_commands_is_aligned_to_64_kib() {
    for smp in [1, 2, 8] {
        let guest = Bare::boot(Setup::bare().with(|machine| machine.smp = smp));
        let base = guest.read_physical(ITS - LINEAR_MAP + CBASER, 8);
        assert_eq!(u64::from_le_bytes(base.try_into().unwrap()) & (VALID | 0xf000), VALID);
    }
}

#[test]
fn the_its_of_an_rk3588_is_hidden_though_its_node_does_not_say_why() {
    let setup =
        Setup::bare().edit_tree(|source| source + r#"/ { compatible = "rockchip,rk3588"; };"#);
    let mut guest = Bare::boot(setup);
    assert_matches(guest.log(), "@8080000 lacks coherent access to its tables");
    assert_eq!(guest.call("load", &[ITS + CREADR]).fault().esr, READ_DENIED);
}
