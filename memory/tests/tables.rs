//! The translation tables, against a model and against the architecture's rules.

use std::cell::Cell;

use proptest::prelude::*;
use xomvisor_memory::{Error, Own, PageKind, Physical, Region, Tables, Tlb};
use xomvisor_policy::trap::Access;

const PAGE: u64 = 4096;
const MIB2: u64 = 2 << 20;
const GIB: u64 = 1 << 30;

fn region(start: u64, size: u64) -> Region {
    Region::new(start, size).unwrap()
}

struct CountingTlb {
    invalidations: Cell<u32>,
}

impl Tlb for CountingTlb {
    fn invalidate(&self) {
        self.invalidations.update(|count| count + 1);
    }
}

#[test]
fn the_largest_blocks_that_fit_are_used() {
    let open = PageKind::Open.stage2(true);
    for (bits, level_1_tables) in [(40, 0), (48, 1)] {
        let mut tables = Tables::new(bits).unwrap();
        for (size, count) in [(8 * GIB, 0), (8 * GIB + MIB2, 1), (8 * GIB + MIB2 + PAGE, 2)] {
            tables.set(region(GIB, size), open, &()).unwrap();
            assert_eq!(tables.table_count(), level_1_tables + count);
        }
    }
}

#[test]
fn a_root_covers_its_whole_range_and_is_aligned_for_it() {
    for (bits, level) in [(32, 1), (40, 1), (44, 0), (48, 0)] {
        let mut tables = Tables::new(bits).unwrap();
        assert_eq!(
            (tables.root_level(), tables.root() % 8192, tables.limit()),
            (level, 0, 1 << bits)
        );
        assert_ne!(tables.root(), Tables::new(bits).unwrap().root());
        let last = tables.limit() - PAGE;
        tables.set(region(last, PAGE), Some(4), &()).unwrap();
        assert_eq!(
            [last - 1, last, tables.limit(), u64::MAX].map(|at| tables.get(Physical(at))),
            [None, Some(4), None, None]
        );
        for bad in [region(last, 2 * PAGE), region(1, PAGE), region(0, 1)] {
            assert_eq!(tables.set(bad, Some(4), &()), Err(Error::OutOfRange(bad)));
        }
    }
}

#[test]
fn splitting_or_merging_a_live_block_invalidates_the_tlb() {
    // Devices are sent to a detour and back.
    let kinds: [(fn() -> _, _); 2] = [(|| Tables::new(40), 1), (Tables::for_devices, 2)];
    for (new, each) in kinds {
        let tlb = CountingTlb { invalidations: Cell::new(0) };
        let mut tables = new().unwrap();
        // Nothing was mapped there, so no TLB holds it.
        tables.set(region(GIB, PAGE), Some(4), &tlb).unwrap();
        assert_eq!(tlb.invalidations.take(), 0);
        let mut tables = new().unwrap();
        tables.set(region(GIB, GIB), Some(4), &tlb).unwrap();
        let count = tables.table_count();
        assert_eq!(tlb.invalidations.take(), 0);
        tables.set(region(GIB + PAGE, PAGE), Some(8), &tlb).unwrap();
        tables.merge(Physical(GIB + PAGE), &tlb);
        assert_eq!((tlb.invalidations.take(), tables.table_count()), (2 * each, count + 2));
        tables.set(region(GIB + PAGE, PAGE), Some(4), &tlb).unwrap();
        tables.merge(Physical(GIB + PAGE), &tlb);
        assert_eq!((tlb.invalidations.take(), tables.table_count()), (2 * each, count));
        tables.revoke(&tlb);
        assert_eq!((tlb.invalidations.take(), tables.get(Physical(GIB))), (1, None));
    }
}

#[test]
fn descriptors_have_the_architectures_bits() {
    let hardware = |page: PageKind, xnx| page.stage2(xnx).unwrap() & !(0xff << 55);
    assert_eq!(hardware(PageKind::Setter, true), 0b11 << 53 | 0x73c, "XN=0b11 and S2AP=0b00");
    assert_eq!(hardware(PageKind::Setter, false), 0x73c, "bit 53 is RES0 without FEAT_XNX");
    assert_eq!(hardware(PageKind::Open, true), 0x7fc);
    assert_eq!(hardware(PageKind::Device, true), 0b10 << 53 | 0x4c4);
    assert_eq!(PageKind::Hidden.stage2(true), None);
    let never_execute = 1 << 54;
    assert_eq!(
        [Own::Code, Own::Constant, Own::Data, Own::Device].map(Own::stage1),
        [0x7c0, never_execute | 0x7c0, never_execute | 0x740, never_execute | 0x444]
    );
    assert_eq!(PageKind::Data.for_devices(), Some(never_execute | 0xf40), "it is not global");
}

#[test]
fn regions_round_and_split_without_wrapping() {
    assert_eq!((Region::new(u64::MAX, 2), Region::new(u64::MAX - 8, 1)), (None, None));
    let odd = region(PAGE + 1, 2 * PAGE);
    assert_eq!(odd.round_out(), region(PAGE, 3 * PAGE));
    assert_eq!(region(0, 10).without(region(3, 4)), [region(0, 3), region(7, 3)]);
    assert_eq!(region(5, 10).without(region(0, 4)).map(Region::size), [0, 10]);
    assert!(
        region(0, 2).overlaps(region(1, 2))
            && !region(0, 2).overlaps(region(2, 2))
            && !region(0, 4).overlaps(region(2, 0))
    );
    assert_eq!([0, 1, 2, 3].map(|at| region(1, 2).holds(at)), [false, true, true, false]);
    let inside = [(0, 2), (1, 2), (2, 2)].map(|(at, size)| region(1, 2).contains(region(at, size)));
    assert_eq!(inside, [false, true, false]);
    assert_eq!([2, 5, 9].map(|limit| region(3, 4).below(limit).size()), [0, 2, 4]);
    let parts =
        [(0, 4), (4, 2), (6, 9), (9, 1)].map(|(at, size)| region(at, size).within(region(3, 4)));
    assert_eq!(parts, [region(3, 1), region(4, 2), region(6, 1), region(7, 0)]);
    assert_eq!(odd.to_string(), "0x1001..0x3001");
}

/// Addresses at and beside the boundaries of blocks of every size.
fn boundary() -> impl Strategy<Value = u64> {
    (0..3u64, 0..3u64, 0..3u64, prop_oneof![Just(0u64), Just(511)])
        .prop_map(|(gib, blocks, pages, far)| (gib + far) * GIB + blocks * MIB2 + pages * PAGE)
}

proptest! {
    #[test]
    fn the_tables_agree_with_a_list_of_the_changes(
        bits in prop_oneof![Just(40u8), Just(48)],
        changes in prop::collection::vec((boundary(), boundary(), 0..4usize, any::<bool>()), 1..24),
    ) {
        let kinds = [PageKind::Hidden, PageKind::Device, PageKind::Open, PageKind::Setter];
        let mut tables = Tables::new(bits).unwrap();
        let mut model = Vec::new();
        for (a, b, kind, merge) in changes {
            let changed = region(a.min(b), a.abs_diff(b));
            tables.set(changed, kinds[kind].stage2(true), &()).unwrap();
            model.push((changed, kinds[kind]));
            if merge {
                tables.merge(Physical(a), &());
            }
            for address in model.iter().flat_map(|(at, _)| [at.start().saturating_sub(1), at.start(), at.end().saturating_sub(1), at.end()]) {
                let expected = model.iter().rfind(|(at, _)| at.holds(address)).map_or(PageKind::Hidden, |(_, kind)| *kind);
                prop_assert_eq!(PageKind::from_stage2(tables.get(Physical(address))), expected);
            }
        }
    }
}

#[test]
fn what_is_sealed_is_the_ram_that_cannot_be_written() {
    for kind in PageKind::ALL {
        let is_ram = kind.is_readable_ram() || *kind == PageKind::Setter;
        assert_eq!(kind.is_sealed(), is_ram && !kind.permits(Access::Write, false, true), "{kind}");
    }
}
