//! What the CPUs and the devices are told to forget.

use std::cell::Cell;

use xomvisor_memory::Tlb;

use crate::machine::*;
use crate::{FREE, MODULE};

/// A machine with `count` pages mapped after a sealed one, so that no block has to be split for them.
fn with_pages(count: u64) -> Machine {
    let mut machine = Machine::locked();
    for page in 0..=count {
        machine.map(MODULE + page * PAGE, (FREE + page * PAGE) | 3);
    }
    machine.seal_code(MODULE, PAGE, 0, 0).unwrap();
    machine.fake().cpus.log.take();
    machine.fake().devices.log.take();
    machine.fake().instruction_invalidations.take();
    machine
}

#[test]
fn a_few_pages_are_invalidated_by_their_addresses_before_the_scan_and_after_it() {
    let mut machine = with_pages(2);
    machine.seal_code(MODULE + PAGE, 2 * PAGE, 0, 0).unwrap();
    let both = Invalidation::Frames(vec![FREE + PAGE, FREE + 2 * PAGE]);
    assert_eq!(machine.fake().cpus.log.take(), [both.clone(), both.clone()]);
    assert_eq!(machine.fake().devices.log.take(), [both.clone(), both]);
    assert_eq!(machine.fake().instruction_invalidations.get(), 1);
}

#[test]
fn more_than_sixteen_pages_invalidate_everything() {
    for (count, is_everything) in [(16, false), (17, true)] {
        let mut machine = with_pages(count);
        machine.seal_data(MODULE + PAGE, count * PAGE, MODULE).unwrap();
        for tlb in [&machine.fake().cpus, &machine.fake().devices] {
            assert_eq!(tlb.log.take() == [Invalidation::Everything], is_everything);
        }
    }
}

#[test]
fn lockdown_ends_by_invalidating_everything() {
    let machine = Machine::locked();
    assert_eq!(machine.fake().cpus.log.borrow().last(), Some(&Invalidation::Everything));
}

#[test]
fn a_tlb_that_knows_no_better_invalidates_everything() {
    struct Simple(Cell<u32>);

    impl Tlb for Simple {
        fn invalidate(&self) {
            self.0.update(|count| count + 1);
        }
    }

    let tlb = Simple(Cell::new(0));
    tlb.invalidate_frames(&[]);
    tlb.set_detour(true);
    assert_eq!(tlb.0.get(), 2);
}
