//! What becomes of the kernel's own tables.

use xomvisor_memory::{Error, Virtual};

use crate::machine::*;
use crate::{FREE, MODULE};

fn last_entry(machine: &Machine, address: u64) -> u64 {
    machine.fake().path(address)[3]
}

#[test]
fn no_entry_in_the_group_of_a_pinned_one_stays_contiguous() {
    let mut machine = Machine::locked();
    let page = |index: u64| MODULE + index * PAGE;
    machine.map(page(17), FREE | CONTIGUOUS | 3);
    assert_eq!(machine.seal_code(page(17), PAGE, 0, 0), Err(Error::Mapping(Virtual(page(17)))));
    machine.map(page(17), FREE | 3);
    machine.seal_code(page(17), PAGE, 0, 0).unwrap();

    let keeps_hint = [15, 16, 31, 32].map(|index| {
        machine.map(page(index), (FREE + PAGE) | CONTIGUOUS | 3);
        machine.fake().get(last_entry(&machine, page(index))) & CONTIGUOUS != 0
    });
    assert_eq!(keeps_hint, [true, false, false, true]);
}

/// Linux keeps its own values in one.
#[test]
fn an_invalid_entry_is_stored_as_it_is() {
    let mut machine = Machine::locked();
    let entry = last_entry(&machine, KERNEL + END);
    for value in [0, CONTIGUOUS | 2] {
        machine.write_table(entry, value).unwrap();
        assert_eq!(machine.fake().get(entry), value);
    }
}

#[test]
fn the_first_page_of_the_kernels_half_can_be_sealed() {
    let (mut machine, first) = (Machine::locked(), u64::MAX << 48);
    machine.map(first, FREE | 3);
    assert_eq!(machine.seal_code(first, PAGE, 0, 0), Ok(()));
}

#[test]
fn a_block_that_is_not_valid_maps_no_kernel() {
    let mut machine = Machine::new();
    machine.fake().put(machine.fake().path(KERNEL)[2], BASE);
    assert_eq!(machine.lock(), Err(Error::Mapping(Virtual(KERNEL + TEXT))));
}

#[test]
fn a_table_that_was_adopted_in_vain_is_given_back_unchanged() {
    let mut machine = Machine::locked();
    machine.map(MODULE, FREE | 3);
    assert!(machine.seal_code(MODULE + PAGE, PAGE, 0, 0).is_err());
    assert_eq!(machine.fake().get(last_entry(&machine, MODULE)), FREE | 3);
}
