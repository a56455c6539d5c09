//! The ITS and the redistributors, whose own accesses to memory pass neither stage 2 nor an SMMU.
//!
//! Each control is `dma = "trust"`, with which the guest has the hardware itself.

use xomvisor_abi::call::{Call, Status};
use xomvisor_policy::its::{BASER, CBASER, CREADR, CTLR, CWRITER, VALID};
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
        guest.store(ITS + CBASER, VALID | QUEUE);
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

fn issue(guest: &mut Bare, words: [u64; 3]) -> xomvisor_tests::Outcome {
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
fn a_gicv4s_commands_are_refused_and_senseless_ones_ignored() {
    let map_vpe = [0x29, 0, VALID];
    for config in ["", TRUST] {
        let mut guest = Bare::locked(Setup::bare().board("gic-version=4").config(config));
        HONEST.place(&mut guest);
        assert_eq!(guest.load(ITS + 8) & 2 != 0, config == TRUST, "GITS_TYPER.Virtual");
        assert_eq!(issue(&mut guest, map_vpe).exception.is_none(), config == TRUST);
    }
    let mut guest = Bare::locked(Setup::bare());
    HONEST.place(&mut guest);
    for senseless in [[0x03, 0, 0], [u64::MAX << 32 | 0x08, 0, VALID], [0x08, 31, VALID]] {
        issue(&mut guest, senseless).value();
    }
    // The largest table, for one device after another.
    (0..3).for_each(|device| _ = issue(&mut guest, [device << 32 | 0x08, 15, VALID]).value());
    assert_matches(
        guest.log(),
        "(?s)ITS command is ignored: device 0x0 .*ignored: .*extra-pool-kib",
    );
    HONEST.raise(&mut guest);
    assert_eq!(guest.load(LINEAR_MAP + HONEST.pending + LPI / 8), 1 << (LPI % 8));
}
