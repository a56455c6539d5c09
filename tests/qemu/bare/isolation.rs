//! The hypervisor's memory and the setter's page.

use xomvisor_tests::{LINEAR_MAP, Setup, assert_matches};

use super::*;

const RAM: u64 = 0x4000_0000;

/// The setter's page at its own address, in the linear map, and in a mapping of the test's.
fn aliases(guest: &mut Bare) -> [u64; 3] {
    let physical = guest.physical(symbol("setter"));
    [symbol("setter"), LINEAR_MAP + physical, guest.map(0, physical, false)]
}

fn before_and_after_lockdown(test: impl Fn(&mut Bare)) {
    let mut guest = Bare::smp(Setup::bare());
    guest.on_each_cpu(&test);
    assert_eq!(guest.lock_down(), 0);
    guest.on_each_cpu(&test);
}

#[test]
fn el1_cannot_read_or_write_the_setter_through_any_alias() {
    before_and_after_lockdown(|guest| {
        for alias in aliases(guest).into_iter().flat_map(|page| [page, page + 4088]) {
            let read = guest.call("load", &[alias]);
            assert_eq!(
                (read.abort(), read.fault().elr, read.x[0]),
                ((READ_DENIED, alias), symbol("load"), alias)
            );
            assert_eq!(guest.call("store", &[alias, 0]).abort(), (WRITE_DENIED, alias));
        }
        let identity = guest.physical(symbol("setter"));
        assert_eq!(guest.call("load", &[identity]).abort(), (READ_ABORTED, identity));
        // A load that only ends in the page.
        assert_eq!(guest.call("load", &[symbol("setter") - 4]).fault().esr, READ_DENIED);
    });
}

#[test]
fn el0_cannot_read_or_run_the_setter() {
    let mut guest = Bare::smp(Setup::bare());
    guest.on_each_cpu(|guest| {
        let readable = guest.map(1, guest.physical(symbol("setter")), true);
        assert_eq!(
            guest.call("enter_el0", &[readable, 0, symbol("user_load")]).abort(),
            (USER_READ_ABORTED, readable)
        );
        for entry in aliases(guest).map(|page| page + 4) {
            assert_eq!(
                guest.call("enter_el0", &[0, 0, entry]).abort(),
                (USER_FETCH_ABORTED, entry)
            );
        }
    });
}

#[test]
fn control_the_page_of_an_unmarked_kernel_can_be_read_written_and_run_at_el0() {
    let mut guest = Bare::smp(Setup::bare().stock());
    guest.on_each_cpu(|guest| {
        for alias in aliases(guest) {
            assert_eq!(guest.load(alias) as u32, xomvisor_abi::setter::template(0));
            guest.store(alias + 4088, 0);
            // It loads a key half into x18, and only the MSR stops it.
            let fault = guest.call("enter_el0", &[0, 0, alias + 4]).fault();
            assert_eq!((fault.esr, fault.elr), (UNDEFINED, alias + 20));
        }
        let readable = guest.map(1, guest.physical(symbol("setter")), true);
        assert_eq!(guest.call("enter_el0", &[readable, 0, symbol("user_load")]).fault().esr, SVC);
    });
}

#[test]
fn the_setter_cannot_be_read_as_a_page_table() {
    let mut guest = Bare::boot(Setup::bare());
    guest.store(symbol("user_root") + 8, guest.physical(symbol("setter")) | 3);
    assert_eq!(guest.call("load", &[1 << 39]).abort(), (READ_ABORTED, 1 << 39));
    assert_matches(guest.log(), "violation: .* of the key setter");
}

#[test]
fn control_the_page_of_an_unmarked_kernel_can_be_read_as_a_page_table() {
    let mut guest = Bare::boot(Setup::bare().stock());
    let (word, gigabyte) = (guest.physical(symbol("scratch")), 1 << 30);
    guest.store(symbol("scratch"), 7);
    guest.store(symbol("setter"), (word / gigabyte * gigabyte) | 0x701);
    guest.store(symbol("user_root") + 8, guest.physical(symbol("setter")) | 3);
    assert_eq!(guest.load((1 << 39) + word % gigabyte), 7);
}

#[test]
fn cache_maintenance_over_the_setter_is_no_violation() {
    let mut guest = Bare::boot(Setup::bare());
    guest.call("clean_cache", &[symbol("setter")]).value();
    assert_eq!(guest.query(Query::Violations), 0);
}

#[test]
fn every_page_that_the_guests_tree_reserves_is_hidden_and_its_neighbours_are_not() {
    before_and_after_lockdown(|guest| {
        let regions = regions_of(guest, "xomvisor");
        let [(image, _), _stacks] = regions[..] else { panic!("{regions:x?}") };
        assert_eq!(image, guest.summary_address("kept from the guest at"));
        assert_matches(&guest_tree(guest), r"xomvisor@\w+ \{\s+reg = <[^>]+>;\s+no-map;");

        for (start, size) in regions {
            let (start, end) = (LINEAR_MAP + start, LINEAR_MAP + start + size);
            // The two CPUs take turns.
            for page in (start..end).step_by(4096).skip(guest.cpu as usize).step_by(2) {
                assert_eq!(guest.call("load", &[page]).abort(), (READ_DENIED, page));
            }
            assert_eq!(guest.call("store", &[end - 8, 0]).abort(), (WRITE_DENIED, end - 8));
            let code = guest.map(2, start - LINEAR_MAP, false);
            assert_eq!(guest.call_at(code, &[]).abort(), (FETCH_DENIED, code));
            for neighbour in [start - 8, end] {
                // The stacks may be the first thing in RAM.
                if neighbour < LINEAR_MAP + RAM {
                    continue;
                }
                let old = guest.load(neighbour);
                guest.store(neighbour, !old);
                assert_eq!(guest.load(neighbour), !old);
                guest.store(neighbour, old);
            }
        }
    });
}

#[test]
fn vector_units_counters_and_timers_are_the_guests_with_no_exit() {
    let native = Bare::boot(Setup::bare().native()).call("use_hardware", &[]);
    assert_eq!(native.value(), 256, "the longest SVE vector");
    Bare::locked(Setup::bare()).on_each_cpu(|guest| {
        let exits = |guest: &mut Bare| {
            [Query::ExitsRegister, Query::ExitsAbort].map(|item| guest.query(item))
        };
        let before = exits(guest);
        let outcome = guest.call("use_hardware", &[]);
        assert_eq!((outcome.exception, &outcome.x[..3]), (None, &native.x[..3]));
        assert_eq!(exits(guest), before);
    });
}

/// `tests/long/indirection.rs` has those that are hidden, which only a later QEMU has.
#[test]
fn features_that_need_no_hiding_read_as_they_do_without_the_hypervisor() {
    let mut native = Bare::boot(Setup::bare().native());
    let mut guest = Bare::boot(Setup::bare());
    let read = |guest: &mut Bare, crm: u32, op2: u32| {
        guest.write_code(symbol("scratch"), &[0xd538_0000 | crm << 8 | op2 << 5, RET]);
        guest.call("scratch", &[]).value()
    };
    for (crm, op2) in [(1, 0), (4, 4), (5, 0), (6, 0), (6, 1), (7, 0), (7, 7)] {
        // ID_PFR0_EL1 up to a register that is not allocated.
        assert_eq!(read(&mut guest, crm, op2), read(&mut native, crm, op2));
    }
}
