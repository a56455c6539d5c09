//! The window for modules' code, in which no address is used twice.

use xomvisor_abi::call::{Call, Cause, LaterCause, Status};
use xomvisor_abi::descriptor::{self, Window};
use xomvisor_abi::manifest::{Area, Request};
use xomvisor_tests::{Setup, assert_matches};

use super::approval::{approving, manifest, store_all};
use super::*;

/// The pages that [`Bare::map`] maps.
const WINDOW: Window = Window { start: 1 << 20, end: 2 << 20 };
const DONE: (i64, u64) = (Status::Ok as i64, 0);
const MISPLACED: (i64, u64) = (Status::Unapproved as i64, LaterCause::Address as u64);
const REUSES: &str = "uses the addresses of modules' code again";

fn with_window(setup: Setup, window: Window) -> Setup {
    setup.edit_kernel(|image| {
        let field = descriptor::OFFSET + descriptor::SIZE;
        image[field..][..size_of::<Window>()].copy_from_slice(bytemuck::bytes_of(&window));
    })
}

/// With one CPU, since a second would only spin.
fn locked(setup: Setup) -> Bare {
    let mut guest = Bare::boot(setup);
    assert_eq!(guest.lock_down(), 0);
    guest
}

/// A guest that has a window, and then the control, which has none.
fn both(setup: fn() -> Setup) -> [(Bare, bool); 2] {
    [(locked(with_window(setup(), WINDOW)), true), (locked(setup()), false)]
}

fn hvc(guest: &mut Bare, call: Call, arguments: &[u64]) -> (i64, u64) {
    let outcome = guest.call("call_hvc", &[&[call as u64], arguments].concat());
    (outcome.value() as i64, outcome.x[1])
}

fn seal(guest: &mut Bare, address: u64) -> (i64, u64) {
    hvc(guest, Call::SealCode, &[address, 4096, 0, 0])
}

/// Puts a page of zeros in a slot of the window.
fn blank_code(guest: &mut Bare, slot: u64, page: u64) -> u64 {
    guest.map(slot, guest.physical(scratch(page)), false)
}

/// Asks to link the module of [`manifest`], with its code and its data at these addresses.
fn start(guest: &mut Bare, code: u64, data: u64) -> (i64, u64) {
    let manifest = manifest();
    let mut request = Request {
        manifest: scratch(4),
        size: manifest.len() as u64,
        imports: scratch(2),
        ..Request::default()
    };
    request.areas[Area::Text as usize] = code;
    request.areas[Area::Rodata as usize] = scratch(1);
    request.areas[Area::Data as usize] = data;
    // An earlier link has written to these.
    store_all(guest, scratch(1), &[0; 32]);
    guest.store(scratch(2), symbol("exports"));
    store_all(guest, scratch(3), bytemuck::bytes_of(&request));
    store_all(guest, scratch(4), &manifest);
    hvc(guest, Call::LinkModule, &[scratch(3)])
}

fn finish(guest: &mut Bare) -> (i64, u64) {
    loop {
        let (status, detail) = hvc(guest, Call::LinkStep, &[0]);
        if status <= 0 {
            return (status, detail);
        }
    }
}

fn link(guest: &mut Bare, code: u64, data: u64) -> (i64, u64) {
    let started = start(guest, code, data);
    if started == DONE { finish(guest) } else { started }
}

#[test]
fn a_pointer_to_code_that_has_gone_faults_for_ever() {
    for (mut guest, has_window) in both(Setup::bare) {
        assert_eq!(guest.log().contains(REUSES), !has_window);
        let code = blank_code(&mut guest, 0, 0);
        guest.write_code(code, &[RET]);
        assert_eq!(seal(&mut guest, code), DONE);
        assert_eq!(hvc(&mut guest, Call::Unseal, &[code]), DONE);

        guest.write_code(code, &[ANSWER, RET]);
        if has_window {
            assert_eq!(seal(&mut guest, code), MISPLACED);
            assert_matches(guest.log(), "violation: .* addresses that have been used before");
            let fresh = blank_code(&mut guest, 2, 0);
            assert_eq!(seal(&mut guest, fresh), DONE);
            assert_eq!(guest.call_at(fresh, &[]).value(), 42);
            guest.start_cpu(1);
            guest.on_each_cpu(|guest| {
                assert_eq!(guest.call_at(code, &[]).fault().esr, FETCH_DENIED);
            });
        } else {
            assert_eq!(seal(&mut guest, code), DONE);
            assert_eq!(guest.call_at(code, &[]).value(), 42);
        }
    }
}

#[test]
fn no_module_comes_where_the_kernels_init_text_was() {
    for (mut guest, has_window) in both(Setup::bare) {
        let page = symbol("init_start");
        for address in (page..symbol("init_end")).step_by(4) {
            guest.call("store32", &[address, RET.into()]).value();
        }
        guest.write_code(symbol("init_code"), &[ANSWER, RET]);
        assert_eq!(seal(&mut guest, page), if has_window { MISPLACED } else { DONE });
        assert_eq!(guest.call("init_code", &[]).exception.is_some(), has_window);
    }
}

#[test]
fn an_approved_module_is_linked_once_at_an_address_even_if_that_link_failed() {
    for (mut guest, has_window) in both(|| approving(Setup::bare())) {
        let again = if has_window { MISPLACED } else { DONE };
        let code = blank_code(&mut guest, 8, 10);
        let pool = guest.query(Query::PoolUsed);
        assert_eq!(link(&mut guest, code, 0), DONE);
        assert_eq!(hvc(&mut guest, Call::Unseal, &[code]), DONE);
        blank_code(&mut guest, 8, 11);
        assert_eq!(link(&mut guest, code, 0), again);
        hvc(&mut guest, Call::Unseal, &[code]);

        // It is lower than the first, and so also shows that the order is free.
        let code = blank_code(&mut guest, 0, 12);
        assert_eq!(start(&mut guest, code, 0), DONE);
        guest.store(code, 1);
        assert_eq!(finish(&mut guest), (Status::Unapproved as i64, Cause::Altered as u64));
        guest.store(code, 0);
        assert_eq!(link(&mut guest, code, 0), again);
        hvc(&mut guest, Call::Unseal, &[code]);
        assert_eq!(guest.query(Query::PoolUsed), pool);
        assert_eq!(guest.query(Query::Violations), if has_window { 2 } else { 0 });
    }
}

#[test]
fn a_modules_data_cannot_be_said_to_be_among_code() {
    for (mut guest, has_window) in both(|| approving(Setup::bare())) {
        let to_come = symbol("image_start") + WINDOW.end as u64 - 8192;
        for (page, data) in (10..).zip([symbol("load"), to_come, symbol("load") ^ 1 << 60]) {
            let code = blank_code(&mut guest, 2 * page, page);
            assert_eq!(link(&mut guest, code, data), if has_window { MISPLACED } else { DONE });
            hvc(&mut guest, Call::Unseal, &[code]);
        }
    }
}

#[test]
fn a_link_that_is_parked_fails_once_modules_are_closed() {
    let setup = || approving(Setup::bare());
    let mut control = locked(setup());
    assert_eq!(start(&mut control, scratch(0), 0), DONE);
    let steps = (0..).take_while(|_| hvc(&mut control, Call::LinkStep, &[0]).0 > 0).count();
    assert_eq!(control.call_at(scratch(0), &[scratch(2)]).value(), symbol("exports"));

    // The last step lets the code execute, and the two before it settle the code and the constants.
    for parked_after in steps - 2..=steps {
        let mut guest = locked(setup());
        assert_eq!(start(&mut guest, scratch(0), 0), DONE);
        for _ in 0..parked_after {
            assert!(hvc(&mut guest, Call::LinkStep, &[0]).0 > 0);
        }
        assert_eq!(hvc(&mut guest, Call::CloseModules, &[]), DONE);
        assert_eq!(finish(&mut guest), (Status::Denied as i64, 0));
        assert_eq!(guest.call_at(scratch(0), &[scratch(2)]).fault().esr, FETCH_DENIED);
    }
}

#[test]
fn a_window_that_overlaps_the_image_stops_the_boot() {
    let init_text = (symbol("init_start") - symbol("image_start")) as i32;
    let setup = with_window(Setup::bare(), Window { start: init_text, ..WINDOW });
    assert_matches(&setup.refusal(), "its descriptor's window for modules is wrong");
}

#[test]
fn the_summary_says_what_an_older_kernel_lacks() {
    const STEERED: &str = "can be steered through a fault in its assembly: build it again";
    let lacks = |setup| {
        let guest = Bare::boot(setup);
        [STEERED, REUSES].map(|gap| guest.log().contains(gap))
    };
    let older = |version: u8| {
        Setup::bare().edit_kernel(|image| {
            image[descriptor::OFFSET + 8] = version;
            image[descriptor::OFFSET + 12] = descriptor::SIZE as u8;
        })
    };
    assert_eq!([lacks(older(1)), lacks(older(2))], [[true, true]; 2]);
    assert_eq!(lacks(older(2).config("modules = \"deny\";")), [true, false]);
    assert_eq!(lacks(with_window(Setup::bare(), WINDOW)), [false, false]);
}
