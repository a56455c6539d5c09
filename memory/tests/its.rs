//! The tables that an ITS gets in place of the guest's, and their budget.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering};

use proptest::prelude::*;
use xomvisor_memory::{Error, ItsShape, ItsTables, MsiBudget, Region};
use xomvisor_policy::its_command::Command;
use xomvisor_policy::its_registers::VALID;

const GUESTS: u64 = 0x4000_0000;
const ENTRY: u64 = 12;
const KIB: u64 = 1 << 10;

/// An ITS like QEMU's, with 65,536 devices.
struct Its {
    tables: ItsTables,
    first_level: &'static [AtomicU64],
    budget: MsiBudget,
}

impl Its {
    fn with_pool(free: u64) -> Self {
        let first_level = &*Vec::from_iter((0..128).map(|_| AtomicU64::new(0))).leak();
        let tables = ItsTables::new(ItsShape { device_entry: 8, event_entry: ENTRY }, first_level);
        Self { tables, first_level, budget: MsiBudget::share_of(free) }
    }

    /// With about what the default pool has free after boot.
    fn new() -> Self {
        Self::with_pool(1150 * KIB)
    }

    fn prepare(&mut self, words: [u64; 4]) -> Result<[u64; 4], Error> {
        self.tables.prepare(Command::decode(words).unwrap(), &mut self.budget)
    }

    /// Returns the address that the hardware gets.
    fn map(&mut self, device: u64, bits: u64) -> Result<u64, Error> {
        let words = self.prepare([device << 32 | 0x08, bits - 1, VALID | GUESTS, 0])?;
        Ok(words[2] - VALID)
    }

    fn unmap(&mut self, device: u64) -> Result<[u64; 4], Error> {
        self.prepare([device << 32 | 0x08, 0, GUESTS, 0])
    }

    fn page(&self, index: usize) -> u64 {
        self.first_level[index].load(Ordering::Relaxed)
    }
}

proptest! {
    #[test]
    fn no_two_devices_share_a_table_and_none_gets_the_guests(
        steps in prop::collection::vec((0..24_u64, 0..14_u64), 0..200),
    ) {
        let mut its = Its::new();
        let mut live = BTreeMap::<u64, Region>::new();
        for (device, bits) in steps {
            if bits == 0 {
                prop_assert_eq!(its.unmap(device).is_ok(), live.remove(&device).is_some());
            } else if let Ok(address) = its.map(device, bits) {
                let table = Region::new(address, ENTRY << bits).unwrap();
                prop_assert!(address != GUESTS && address % 256 == 0);
                prop_assert!(live.values().all(|other| !other.overlaps(table)));
                live.insert(device, table);
            }
        }
    }
}

#[test]
fn a_page_of_the_device_table_is_made_once_and_only_for_a_mapping() {
    let mut its = Its::new();
    assert_eq!((its.unmap(1), its.page(0)), (Err(Error::NoEvent(1)), 0));
    its.map(1, 1).unwrap();
    let (first, left) = (its.page(0), its.budget.left());
    its.map(511, 1).unwrap();
    assert_eq!((its.page(0), its.page(1), its.budget.left()), (first, 0, left));
    its.map(512, 1).unwrap();
    assert_eq!(its.budget.left(), left - 4096);
    assert!(first != its.page(1) && first & its.page(1) & VALID != 0 && first % 4096 == 0);
}

#[test]
fn room_is_used_again_only_once_its_device_has_let_it_go() {
    let mut its = Its::new();
    let first = its.map(1, 5).unwrap();
    let second = its.map(1, 5).unwrap();
    assert_eq!(second, first + 512);
    assert_eq!(its.map(2, 6), Ok(second + 512), "it is too large for the gap");
    assert_eq!(its.map(3, 5), Ok(first));
    assert_eq!(its.unmap(1), Ok([1 << 32 | 0x08, 0, 0, 0]));
    assert_eq!([4, 5].map(|device| its.map(device, 1)), [Ok(second), Ok(second + 256)]);
}

#[test]
fn no_command_reaches_beyond_a_table() {
    let mut its = Its::new();
    assert_eq!(its.map(65536, 1), Err(Error::NoEvent(65536)));
    its.map(65535, 10).unwrap();
    let raise = |device: u64, event| [device << 32 | 0x03, event, 0, 0];
    assert_eq!(its.prepare(raise(65535, 1023)), Ok(raise(65535, 1023)));
    assert_eq!(its.prepare(raise(65535, 1024)), Err(Error::NoEvent(65535)));
    assert_eq!(its.prepare(raise(1, 0)), Err(Error::NoEvent(1)));
    its.unmap(65535).unwrap();
    assert_eq!(its.prepare(raise(65535, 0)), Err(Error::NoEvent(65535)));
}

#[test]
fn all_of_linuxs_lpis_fit_however_often_its_drivers_are_bound() {
    let mut its = Its::new();
    for _ in 0..20 {
        for bits in 6..=11 {
            let devices = 0..57_344 >> bits;
            for device in devices.clone() {
                its.map(device, bits).unwrap();
            }
            for device in devices {
                its.unmap(device).unwrap();
            }
        }
    }
}

#[test]
fn tables_stop_at_the_budget_and_a_refusal_leaves_the_old_table() {
    for (bits, step) in [(1, 1), (1, 512), (11, 1), (13, 1)] {
        let mut its = Its::with_pool(512 * KIB);
        let fitting = (0..).take_while(|index| its.map(index * step, bits).is_ok()).count() as u64;
        assert_eq!(its.map(fitting * step, bits), Err(Error::MsiBudget));
        // The budget is 384 KiB. The ends of chunks that are left over never take half of it.
        let each = (ENTRY << bits).max(256) + 8 * step;
        assert!((192 * KIB..=384 * KIB).contains(&(fitting * each)), "{fitting} of {bits} bits");

        assert_eq!(its.map(0, 16), Err(Error::MsiBudget));
        its.unmap(0).unwrap();
        its.map(0, bits).unwrap();
    }
}

#[test]
fn each_block_that_a_table_of_lpis_splits_is_paid_for_once() {
    let mut budget = MsiBudget::share_of(64 * KIB);
    let mut lend = |start, outcome| {
        let mut has_run = false;
        let table = Region::new(start, 56 * KIB).unwrap();
        let outcome = budget.pay_for_lpi_table(table, || {
            has_run = true;
            outcome
        });
        (outcome, has_run, budget.left() / KIB)
    };
    assert_eq!(lend(0x4000_0000, Err(Error::Pinned)), (Err(Error::Pinned), true, 48));
    assert_eq!(lend(0x4000_0000, Ok(())), (Ok(()), true, 32));
    assert_eq!(lend(0x401f_2000, Ok(())), (Ok(()), true, 32));
    assert_eq!(lend(0x401f_3000, Ok(())), (Ok(()), true, 24));
    assert_eq!(lend(0x7fff_f000, Ok(())), (Ok(()), true, 0));
    assert_eq!(lend(0x4040_0000, Ok(())), (Err(Error::MsiBudget), false, 0));
    assert_eq!(lend(0x4000_0000, Ok(())), (Ok(()), true, 0));
}

#[test]
fn a_table_of_lpis_that_runs_out_of_memory_halfway_is_paid_for_too() {
    let mut budget = MsiBudget::share_of(64 * KIB);
    let table = Region::new(0x401f_3000, 56 * KIB).unwrap();
    let outcomes = [(); 3].map(|()| budget.pay_for_lpi_table(table, || Err(Error::NoMemory)));
    assert_eq!(outcomes, [Err(Error::NoMemory), Err(Error::NoMemory), Err(Error::MsiBudget)]);
}

#[test]
fn chunks_double_up_to_128_kib() {
    let mut its = Its::new();
    let mut sizes = Vec::new();
    for device in 0..100 {
        let before = its.budget.left();
        its.map(device, 8).unwrap();
        sizes.push((before - its.budget.left()) / (32 * KIB) * 32);
    }
    sizes.retain(|size| *size != 0);
    assert_eq!(sizes, [32, 64, 128, 128]);
}
