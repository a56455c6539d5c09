//! No address holds a module's code twice.

use std::collections::HashSet;

use proptest::prelude::*;
use xomvisor_abi::call::Cause;
use xomvisor_abi::descriptor::Window;
use xomvisor_abi::manifest::{AREAS, Area, Kind, Request};
use xomvisor_approve::Manifest;
use xomvisor_memory::Error;

use crate::FREE;
use crate::loader::*;
use crate::machine::*;

/// A small window, above the kernel.
const START: u64 = KERNEL + (4 << 20);
const PAGES: u64 = 80;
const END_OF_WINDOW: u64 = START + PAGES * PAGE;
const WINDOW: Window =
    Window { start: (START - KERNEL) as i32, end: (END_OF_WINDOW - KERNEL) as i32 };

/// A machine under `modules = "verify"`.
fn verifying(window: Window) -> Machine {
    let mut machine = Machine::new();
    machine.memory.confine_code(window).unwrap();
    machine.lock().unwrap();
    machine
}

fn approving() -> Loader {
    let mut loader = Loader::new();
    loader.machine.memory.confine_code(WINDOW).unwrap();
    loader
}

/// Seals some pages as code, and gives them back.
fn visit(machine: &mut Machine, address: u64, pages: u64) -> Result<(), Error> {
    for page in 0..pages {
        machine.map(address + page * PAGE, (FREE + page * PAGE) | 3);
    }
    machine.memory.seal_code(address, pages * PAGE, 0, 0)?;
    machine.memory.unseal(address)
}

/// A page of each kind, and a pointer to its code.
fn module() -> Manifest {
    let pointer = patch(Kind::Code, place(Area::Data, 0), Area::Text as usize, 0, 0x77);
    Manifest { pointers: vec![pointer], ..blank([1; 4]) }
}

/// Puts that module's code and init code at these addresses, and the rest outside the window.
fn request(loader: &mut Loader, code: [u64; 2]) -> Request {
    let manifest = module();
    let mut request = loader.place(&manifest, NEAR, &[]);
    for (area, address) in [Area::Text as usize, Area::InitText as usize].into_iter().zip(code) {
        loader.write(address, &manifest.images[area]);
        request.areas[area] = address;
    }
    request
}

fn link_at(loader: &mut Loader, code: [u64; 2]) -> Result<(), Error> {
    let request = request(loader, code);
    loader.link(request)
}

/// The address of a page of the window.
fn page(number: u64) -> u64 {
    START + number * PAGE
}

#[test]
fn code_is_sealed_once_at_an_address_and_only_in_the_window() {
    let (mut machine, mut control) = (verifying(WINDOW), Machine::locked());
    assert!(machine.memory.confines_code() && !control.memory.confines_code());
    assert_eq!(visit(&mut machine, page(4), 2), Ok(()));
    // The page after each is used up with it.
    for address in [page(3), page(4), page(5), page(6)] {
        assert_eq!(visit(&mut machine, address, 1), Err(Error::UsedBefore(address)));
        assert_eq!(visit(&mut control, address, 1), Ok(()));
    }
    // The first is where a kernel has its init text.
    for address in [KERNEL + END, START - PAGE, page(PAGES - 1), page(PAGES), START - (1 << 32)] {
        assert_eq!(visit(&mut machine, address, 1), Err(Error::OutsideWindow(address)));
        assert_eq!(visit(&mut control, address, 1), Ok(()));
    }
    let tagged = page(10) ^ 1 << 60;
    assert_eq!(visit(&mut machine, tagged, 1), Err(Error::OutsideWindow(tagged)));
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
    assert_eq!(visit(&mut machine, START, 1), Err(Error::UsedBefore(START)));
}

#[test]
fn neither_a_modules_code_nor_its_init_code_comes_where_either_has_been() {
    for (mut loader, is_confined) in [(approving(), true), (Loader::new(), false)] {
        link_at(&mut loader, [page(0), page(2)]).unwrap();
        loader.machine.memory.unseal(page(0)).unwrap();
        for (code, used) in [([0, 10], 0), ([2, 12], 2), ([14, 0], 0), ([16, 2], 2)] {
            let outcome = link_at(&mut loader, code.map(page));
            assert_eq!(outcome.err(), is_confined.then_some(Error::UsedBefore(page(used))));
            assert_eq!(loader.machine.memory.unseal(page(code[0])).is_err(), is_confined);
        }
        loader.assert_as_locked();
    }
    let outcome = link_at(&mut approving(), [page(0), KERNEL + END]);
    assert_eq!(outcome, Err(Error::OutsideWindow(KERNEL + END)));
}

#[test]
fn a_link_that_fails_after_a_pointer_is_signed_has_used_its_addresses() {
    for (mut loader, is_confined) in [(approving(), true), (Loader::new(), false)] {
        // Its pointers reach into the body's second block, which is then altered.
        let mut manifest = module();
        manifest.pointers = vec![manifest.pointers[0]; 300];
        let areas = request(&mut loader, [page(0), page(2)]).areas;
        let request = Request { areas, ..loader.place(&manifest, NEAR, &[]) };
        loader.start(request).unwrap();
        loader.write(request.manifest + 5000, &[0x55; 8]);
        assert_eq!(loader.finish(|_, _| {}), Err(Cause::Altered.into()));
        assert_eq!(loader.signed[0].address, page(0));

        let again = link_at(&mut loader, [page(0), page(2)]);
        assert_eq!(again.err(), is_confined.then_some(Error::UsedBefore(page(0))));
    }
}

#[test]
fn modules_link_in_any_order_and_one_that_must_wait_keeps_its_addresses() {
    let mut loader = approving();
    for first in [8, 0, 16, 4, 12] {
        let [own, other] = [first, 20].map(|at| request(&mut loader, [page(at), page(at + 2)]));
        loader.start(own).unwrap();
        assert_eq!(loader.start(other), Err(Cause::Busy.into()));
        loader.finish(|_, _| {}).unwrap();
        loader.machine.memory.unseal(page(first)).unwrap();
    }
    assert_eq!(link_at(&mut loader, [page(20), page(22)]), Ok(()));
}

#[test]
fn no_other_area_is_where_code_is_or_may_come() {
    let mut loader = approving();
    let sound = request(&mut loader, [page(0), page(2)]);
    let among_code =
        [page(40), page(PAGES - 1), KERNEL + TEXT, KERNEL + IDMAP, page(40) ^ 1 << 60, 0];
    for area in (0..AREAS).filter(|it| ![Area::Text as usize, Area::InitText as usize].contains(it))
    {
        for address in among_code {
            let mut request = sound;
            request.areas[area] = address;
            assert_eq!(loader.start(request), Err(Error::AmongCode(address)), "area {area}");
        }
    }
    let with_data_at = |address| {
        let mut request = sound;
        request.areas[Area::Data as usize] = address;
        request
    };
    assert_eq!(loader.start(with_data_at(START - 64)), Err(Error::AmongCode(START - 64)));
    assert_eq!(loader.link(with_data_at(START - 65)), Ok(()));

    let mut control = Loader::new();
    let mut request = request(&mut control, [page(0), page(2)]);
    request.areas[Area::Data as usize] = KERNEL + TEXT;
    assert_eq!(control.link(request), Ok(()));
}

#[test]
fn an_empty_area_is_nowhere_or_clear_of_code() {
    let mut loader = approving();
    let mut request = loader.place(&blank([1, 0, 0, 0]), NEAR, &[]);
    request.areas[Area::Text as usize] = START;
    loader.write(START, &blank([1, 0, 0, 0]).images[0]);
    request.areas[Area::InitText as usize] = page(40);
    assert_eq!(loader.start(request), Err(Error::AmongCode(page(40))));
    request.areas[Area::InitText as usize] = 0;
    assert_eq!(loader.link(request), Ok(()));
}

#[test]
fn a_window_that_would_wrap_has_no_room() {
    let mut machine = Machine::new();
    let top = 0_u64.wrapping_sub(2 << 20);
    for offset in (0..END).step_by(PAGE as usize) {
        machine.map(top + offset, (BASE + offset) | 3);
    }
    machine.memory.confine_code(Window { start: 1 << 20, end: 4 << 20 }).unwrap();
    machine.memory.lock_down(machine.kernel, top, MMU).unwrap();
    let address = top + (1 << 20);
    assert_eq!(visit(&mut machine, address, 1), Err(Error::OutsideWindow(address)));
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
            match machine.memory.seal_code(next, pages * PAGE, 0, 0) {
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
