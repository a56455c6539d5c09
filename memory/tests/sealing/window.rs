//! No address holds a module's code twice.

use std::collections::HashSet;

use proptest::prelude::*;
use xomvisor_abi::descriptor::Window;
use xomvisor_memory::{Error, Virtual};

use crate::FREE;
use crate::machine::*;
use crate::small_window::*;

/// A machine under `modules = "verify"`.
fn verifying(window: Window) -> Machine {
    let mut machine = Machine::new();
    machine.memory.admission.confine_code(window).unwrap();
    machine.lock().unwrap();
    machine
}

/// Seals some pages as code, and gives them back.
fn visit(machine: &mut Machine, address: u64, pages: u64) -> Result<(), Error> {
    for page in 0..pages {
        machine.map(address + page * PAGE, (FREE + page * PAGE) | 3);
    }
    machine.seal_code(address, pages * PAGE, 0, 0)?;
    machine.unseal(address)
}

#[test]
fn code_is_sealed_once_at_an_address_and_only_in_the_window() {
    let (mut machine, mut control) = (verifying(WINDOW), Machine::locked());
    assert!(machine.memory.admission.confines_code() && !control.memory.admission.confines_code());
    assert_eq!(visit(&mut machine, page(4), 2), Ok(()));
    // The page after each is used up with it.
    for address in [page(3), page(4), page(5), page(6)] {
        assert_eq!(visit(&mut machine, address, 1), Err(Error::UsedBefore(Virtual(address))));
        assert_eq!(visit(&mut control, address, 1), Ok(()));
    }
    // The first is where a kernel has its init text.
    for address in [KERNEL + END, START - PAGE, page(PAGES - 1), page(PAGES), START - (1 << 32)] {
        assert_eq!(visit(&mut machine, address, 1), Err(Error::OutsideWindow(Virtual(address))));
        assert_eq!(visit(&mut control, address, 1), Ok(()));
    }
    let tagged = page(10) ^ 1 << 60;
    assert_eq!(visit(&mut machine, tagged, 1), Err(Error::OutsideWindow(Virtual(tagged))));
    for address in [page(0), page(2), page(7), page(PAGES - 2)] {
        assert_eq!(visit(&mut machine, address, 1), Ok(()), "{address:#x}");
    }
    machine.check(&Default::default());
}

#[test]
fn code_that_the_verifier_rejects_has_used_its_addresses() {
    let mut machine = verifying(WINDOW);
    machine.fake().put(FREE, READ_KEY);
    assert!(matches!(visit(&mut machine, START, 1), Err(Error::Rejected(..))));
    machine.fake().put(FREE, NOP);
    assert_eq!(visit(&mut machine, START, 1), Err(Error::UsedBefore(Virtual(START))));
}

#[test]
fn a_window_that_would_wrap_has_no_room() {
    let mut machine = Machine::new();
    let top = 0_u64.wrapping_sub(2 << 20);
    for offset in (0..END).step_by(PAGE as usize) {
        machine.map(top + offset, (BASE + offset) | 3);
    }
    machine.memory.admission.confine_code(Window { start: 1 << 20, end: 4 << 20 }).unwrap();
    machine.lock_down(machine.kernel, top, MMU).unwrap();
    let address = top + (1 << 20);
    assert_eq!(visit(&mut machine, address, 1), Err(Error::OutsideWindow(Virtual(address))));
}

/// Linux's window, used as Linux uses it. The pages are not mapped, so each call ends after its claim.
#[test]
fn linuxs_window_has_room_for_50000_loads_of_a_small_module() {
    /// The most that Linux skips for KASLR.
    const RANDOM_GAP: u64 = 16 << 20;
    let loads = |code_pages: [u64; 2]| {
        let mut machine = verifying(Window { start: -(Window::MAX_SIZE as i32), end: 0 });
        let mut next = KERNEL - RANDOM_GAP;
        let mut claim = |pages: u64| {
            next -= (pages + 1) * PAGE;
            match machine.seal_code(next, pages * PAGE, 0, 0) {
                Err(Error::Mapping(_)) => true,
                Err(Error::OutsideWindow(_)) => false,
                other => panic!("{other:?} at {next:#x}"),
            }
        };
        (0..).take_while(|_| code_pages.into_iter().all(&mut claim)).count()
    };
    assert_eq!([loads([1, 1]), loads([2, 1])], [64_512, 51_609]);
}

proptest! {
    #[test]
    fn whatever_is_asked_no_page_is_code_twice(asked in prop::collection::vec((0..PAGES + 4, 1..4_u64), 1..60)) {
        let (mut machine, mut used) = (verifying(WINDOW), HashSet::new());
        for (first, count) in asked {
            let is_fresh = first + count < PAGES && (first..=first + count).all(|it| !used.contains(&it));
            prop_assert_eq!(visit(&mut machine, page(first), count).is_ok(), is_fresh);
            if is_fresh {
                used.extend(first..=first + count);
            }
        }
    }
}
