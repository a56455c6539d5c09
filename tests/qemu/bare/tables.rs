//! The pinned entries of the kernel's page tables.

use xomvisor_abi::call::Status;
use xomvisor_tests::{LINEAR_MAP, Setup};

use super::*;

const PXN: u64 = 1 << 53;
const CONTIGUOUS: u64 = 1 << 52;
/// A bit that hardware ignores, so that a control can change an entry and live.
const IGNORED: u64 = 1 << 56;

fn leaf(address: u64) -> u64 {
    symbol("kernel_level3") + (address - symbol("image_start")) / 4096 * 8
}

fn pinned_entries() -> Vec<u64> {
    let leaves = ["setter", "vectors", "load", "constant_page"].map(|name| leaf(symbol(name)));
    [
        &[symbol("kernel_root") + 8 * 256, symbol("kernel_level1"), symbol("kernel_level2")][..],
        &leaves,
    ]
    .concat()
}

const STORES: [&str; 5] =
    ["store", "store_post_index", "store_swap", "store_compare", "store_exclusive"];

#[test]
fn every_level_that_translates_sealed_memory_is_pinned_and_was_not_before() {
    let mut guest = Bare::smp(Setup::bare());
    for entry in pinned_entries() {
        let old = guest.load(entry);
        guest.store(entry, old ^ IGNORED);
        assert_eq!(guest.load(entry), old ^ IGNORED);
    }
    assert_eq!(guest.lock_down(), 0);
    guest.on_each_cpu(|guest| {
        for entry in pinned_entries() {
            let (old, alias) = (guest.load(entry), LINEAR_MAP + guest.physical(entry));
            for (store, value) in
                STORES.into_iter().zip([old ^ IGNORED, 0, old + 4096, old ^ PXN, old & !3])
            {
                assert_eq!(
                    guest.call(store, &[alias, value, old]).abort(),
                    (WRITE_DENIED, alias),
                    "{store}"
                );
            }
            // Stores that the hypervisor does not make: half an entry, and two at once.
            assert_eq!(guest.call("store32", &[entry + 4, 0]).fault().esr, WRITE_DENIED);
            assert_eq!(guest.call("store_pair", &[entry & !15, 0]).fault().esr, WRITE_DENIED);
            assert_eq!(guest.call("store", &[entry + 4, 0]).fault().esr, WRITE_DENIED);
            guest.store(entry, old);
            assert_eq!(guest.load(entry), old);
        }
    });
}

#[test]
fn neighbouring_entries_take_every_kind_of_store() {
    let mut guest = Bare::locked(Setup::bare());
    guest.on_each_cpu(|guest| {
        for entry in [
            symbol("kernel_root") + 8 * 257,
            symbol("kernel_level1") + 8,
            symbol("kernel_level2") + 8,
            symbol("kernel_level3") + 8 * 300,
        ] {
            guest.store(entry, 0);
            for (step, store) in STORES.into_iter().enumerate() {
                // Invalid descriptors, which are stored as they are.
                let (old, new) = (step as u64 * 4, step as u64 * 4 + 4);
                let x0 = guest.call(store, &[entry, new, old]).value();
                assert_eq!(
                    (x0, guest.load(entry)),
                    ([entry, entry + 8, old, old, old][step], new),
                    "{store}"
                );
            }
            assert_eq!(
                (guest.call("store_compare", &[entry, 0, 1]).value(), guest.load(entry)),
                (20, 20)
            );
        }
        guest.store(scratch(1), 5);
        let alias = guest.map(0, guest.physical(scratch(1)), false);
        assert_eq!(guest.load(alias), 5);
    });
    assert_eq!(guest.query(Query::Violations), 0);
}

/// Maps `feature` again: by a page, and below a new entry at each higher level.
fn aliases_of_code(guest: &mut Bare) -> Vec<u64> {
    let (start, offset) = (symbol("image_start"), symbol("feature") - symbol("image_start"));
    let mut aliases =
        vec![guest.map(3, guest.physical(symbol("feature")) & !0xfff, false) + offset % 4096];
    for (entry, child, shift) in [
        (symbol("kernel_level2") + 8, "kernel_level3", 21),
        (symbol("kernel_level1") + 8, "kernel_level2", 30),
        (symbol("kernel_root") + 8 * 257, "kernel_level1", 39),
    ] {
        guest.store(entry, guest.physical(symbol(child)) | 3);
        aliases.push(start + (1 << shift) + offset);
    }
    guest.call("synchronize", &[]).value();
    [aliases, vec![LINEAR_MAP + guest.physical(symbol("feature"))]].concat()
}

#[test]
fn sealed_code_runs_at_no_other_kernel_address_whenever_the_alias_was_made() {
    let mut guest = Bare::smp(Setup::bare());
    let aliases = aliases_of_code(&mut guest);
    aliases
        .iter()
        .for_each(|alias| assert_eq!(guest.call_at(*alias, &[]).value(), 0, "the control"));
    assert_eq!(guest.lock_down(), 0);
    for _ in ["as they were", "written again"] {
        guest.on_each_cpu(|guest| {
            for alias in &aliases {
                // The level in the syndrome depends on the alias.
                assert_eq!(guest.call_at(*alias, &[]).fault().esr | 3, FETCH_DENIED);
                guest.call("load32", &[*alias]).value();
            }
        });
        aliases_of_code(&mut guest);
    }
}

#[test]
fn a_contiguous_neighbour_cannot_stand_in_for_a_pinned_entry() {
    let mut guest = Bare::boot(Setup::bare());
    let (beside, apart) = (symbol("kernel_level2") + 8 * 15, symbol("kernel_level2") + 8 * 16);
    let block = guest.physical(symbol("image_start")) | 0x701 | CONTIGUOUS | PXN;
    guest.store(beside, block);
    assert_eq!(
        (guest.load(beside), guest.lock_down(), guest.load(beside)),
        (block, 0, block & !CONTIGUOUS)
    );
    [beside, apart].into_iter().for_each(|entry| guest.store(entry, block));
    assert_eq!([beside, apart].map(|entry| guest.load(entry)), [block & !CONTIGUOUS, block]);
}

#[test]
fn lockdown_is_refused_if_a_page_is_mapped_to_something_else() {
    let mut guest = Bare::boot(Setup::bare());
    let entry = leaf(symbol("constant_page"));
    let right = guest.load(entry);
    for wrong in [0, guest.physical(scratch(0)) | 0x703] {
        guest.store(entry, wrong);
        assert_eq!(guest.lock_down(), Status::Invalid as i64);
    }
    guest.store(entry, right);
    assert_eq!(guest.lock_down(), 0);
}
