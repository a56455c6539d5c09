//! An approved module's code comes only where none has been, and its data only where none can be.

use xomvisor_abi::call::Cause;
use xomvisor_abi::manifest::{AREAS, Area, Kind, Request};
use xomvisor_approve::Manifest;
use xomvisor_memory::Error::{AmongCode, OutsideWindow, UsedBefore};
use xomvisor_memory::Virtual;
use xomvisor_module_linker::Error;

use crate::loader::*;
use crate::machine::*;
use crate::small_window::*;

fn approving() -> Loader {
    let mut loader = Loader::new();
    loader.machine.memory.admission.confine_code(WINDOW).unwrap();
    loader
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

#[test]
fn neither_a_modules_code_nor_its_init_code_comes_where_either_has_been() {
    for (mut loader, is_confined) in [(approving(), true), (Loader::new(), false)] {
        link_at(&mut loader, [page(0), page(2)]).unwrap();
        loader.machine.unseal(page(0)).unwrap();
        for (code, used) in [([0, 10], 0), ([2, 12], 2), ([14, 0], 0), ([16, 2], 2)] {
            let outcome = link_at(&mut loader, code.map(page));
            assert_eq!(
                outcome.err(),
                is_confined.then_some(UsedBefore(Virtual(page(used))).into())
            );
            assert_eq!(loader.machine.unseal(page(code[0])).is_err(), is_confined);
        }
        loader.assert_as_locked();
    }
    let outcome = link_at(&mut approving(), [page(0), KERNEL + END]);
    assert_eq!(outcome, Err(OutsideWindow(Virtual(KERNEL + END)).into()));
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
        assert_eq!(loader.signed[0].address, Virtual(page(0)));

        let again = link_at(&mut loader, [page(0), page(2)]);
        assert_eq!(again.err(), is_confined.then_some(UsedBefore(Virtual(page(0))).into()));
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
        loader.machine.unseal(page(first)).unwrap();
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
            assert_eq!(
                loader.start(request),
                Err(AmongCode(Virtual(address)).into()),
                "area {area}"
            );
        }
    }
    let with_data_at = |address| {
        let mut request = sound;
        request.areas[Area::Data as usize] = address;
        request
    };
    assert_eq!(loader.start(with_data_at(START - 64)), Err(AmongCode(Virtual(START - 64)).into()));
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
    assert_eq!(loader.start(request), Err(AmongCode(Virtual(page(40))).into()));
    request.areas[Area::InitText as usize] = 0;
    assert_eq!(loader.link(request), Ok(()));
}
