//! The redistributor and the ITS that the guest sees.

use xomvisor_policy::its_registers::*;
use xomvisor_policy::lpi_tables::{self, PENDBASER, PROPBASER, Write};

#[test]
fn every_write_that_concerns_an_lpi_table_is_known_for_what_it_is() {
    use Write::{EnablesLpis, Harmless, PlacesTable};
    let passing = |size, value, control| {
        let judge = |offset| Some((offset, lpi_tables::judge(offset, size, value, control)?));
        Vec::from_iter((0..4096).filter_map(judge))
    };
    assert_eq!(passing(4, !1, 0), [(0, Harmless), (0x10, Harmless), (0x14, Harmless)]);
    assert_eq!(passing(4, 1, 0), [(0, EnablesLpis), (0x10, Harmless), (0x14, Harmless)]);
    let invalidations = [(0xa0, Harmless), (0xb0, Harmless)];
    assert_eq!(passing(8, 1, 1), invalidations);
    assert_eq!(
        passing(8, 1, !1),
        [[(0x70, PlacesTable), (0x78, PlacesTable)], invalidations].concat()
    );
}

#[test]
fn a_table_is_as_large_as_sixteen_bits_make_it_and_more_are_refused() {
    assert_eq!(lpi_tables::table(PROPBASER, !0x10), Some((0xf_ffff_ffff_f000, 56 << 10)));
    assert_eq!(lpi_tables::table(PENDBASER, u64::MAX), Some((0xf_ffff_ffff_0000, 8 << 10)));
    assert_eq!([16, 31].map(|bits| lpi_tables::table(PROPBASER, bits)), [None; 2]);
}

#[test]
fn only_known_registers_are_read_and_no_gicv4_1_shows() {
    let read = (0..4096).step_by(4).filter(|offset| lpi_tables::visible_bits(*offset) != 0);
    assert_eq!(Vec::from_iter(read), [0, 4, 8, 0xc, 0x10, 0x14, 0x70, 0x74, 0x78, 0x7c, 0xc0]);
    assert_eq!([8, 0xc].map(lpi_tables::visible_bits), [!0x80, !0]);
}

fn running(queue: u64, writer: u64) -> Registers {
    let mut its = Registers::default();
    for (offset, value) in [(CBASER, queue), (CWRITER, writer), (CTLR, 1)] {
        its.write(offset, value);
    }
    its
}

fn drain(its: &mut Registers) -> Vec<u64> {
    std::iter::from_fn(|| its.next_command()).collect()
}

#[test]
fn commands_come_off_the_queue_in_order_and_wrap() {
    let mut its = running(VALID | 0x5001, 0x1fe0);
    assert_eq!((drain(&mut its).len(), its.read(CREADR)), (255, 0x1fe0));
    its.write(CWRITER, 0x21);
    assert_eq!((drain(&mut its), its.read(CWRITER)), (vec![0x6fe0, 0x5000], 0x20));
    its.write(CBASER, VALID | 0x9000);
    assert_eq!((its.read(CBASER), drain(&mut its)), (VALID | 0x9000, vec![0x9000]));
}

#[test]
fn a_queue_that_is_invalid_overrun_off_or_stalled_gives_nothing() {
    let [mut off, mut stalled] = [0; 2].map(|_| running(VALID | 0x5000, 0x20));
    off.write(CTLR, 0);
    stalled.stalled = true;
    assert_eq!([off.read(CTLR), stalled.read(CTLR), stalled.read(CREADR)], [1 << 31, 1, 1]);
    for mut its in [off, stalled, running(0x5000, 0x20), running(VALID | 0x5000, 0x1000)] {
        assert_eq!(drain(&mut its), []);
    }
}

#[test]
fn the_guest_sees_a_gicv3s_its_with_one_table() {
    let mut its = Registers::default();
    its.features = u64::MAX;
    (0x100..0x140).step_by(8).for_each(|offset| its.write(offset, u64::MAX));
    assert_eq!(
        [TYPER, BASER, BASER + 8, 0xffe8].map(|it| its.read(it)),
        [0x2_bff1, 0xf9e7_ffff_ffff_ffff, 0, 0x30]
    );
}

#[test]
fn the_guest_sees_no_more_bits_in_a_device_id_than_it_may_use() {
    let seen = |bits: u64| {
        let mut its = Registers::default();
        its.features = (bits - 1) << 13;
        (its.read(TYPER) >> 13) + 1
    };
    assert_eq!([16, 22, 23, 32].map(seen), [16, 22, 22, 22]);
}
