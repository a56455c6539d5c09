//! Static keys, in the kernel and in modules.

use xomvisor_memory::{Error, Virtual};

use crate::machine::*;
use crate::{FREE, MODULE};

#[test]
fn the_kernels_static_keys_flip_within_its_text() {
    let mut machine = Machine::new();
    let entry = |index: u64| RODATA + 8 + 16 * index;
    let describe = |machine: &Machine, index, site: u64, target: u64, key: u64| {
        let at = entry(index);
        machine.fake().put(
            BASE + at,
            site.wrapping_sub(at) & 0xffff_ffff | target.wrapping_sub(at + 4) << 32,
        );
        machine.fake().put(BASE + at + 8, key.wrapping_sub(at + 8));
    };
    for (site, target, key, allowed) in [
        (TEXT + 4, TEXT + 12, END, true),
        (TEXT + 4, RODATA, END, false),
        (END, TEXT, END, false),
        (SETTER, TEXT, END, false),
        (TEXT + 4, TEXT, RODATA, false),
        (TEXT + 8, TEXT, END, false),
    ] {
        machine = Machine::new();
        [TEXT, END]
            .into_iter()
            .for_each(|offset| machine.fake().put(BASE + offset, NOP << 32 | NOP));
        (0..3).for_each(|index| describe(&machine, index, site, target, key));
        machine.lock().unwrap();
        let invalidations = machine.fake().instruction_invalidations.get();
        assert_eq!(machine.set_branch(KERNEL + entry(1), true).is_ok(), allowed);
        assert_eq!(
            machine.fake().get(BASE + TEXT),
            if allowed { 0x1400_0002 } else { NOP } << 32 | NOP
        );
        assert_eq!(machine.fake().instruction_invalidations.get() - invalidations, allowed.into());
        // Between two entries, and one that runs off the table's end.
        for bad in [entry(0) + 8, entry(2)] {
            assert_eq!(
                machine.set_branch(KERNEL + bad, true),
                Err(Error::Jump(Virtual(KERNEL + bad)))
            );
        }
    }
    assert_eq!(machine.set_branch(KERNEL + entry(3), true), Err(Error::NotSealed));
}

#[test]
fn a_module_keeps_only_the_jumps_that_stay_inside_its_code() {
    let mut machine = Machine::locked();
    (0..2).for_each(|page| machine.map(MODULE + page * PAGE, (FREE + page * PAGE) | 3));
    let (table, fake) = (MODULE + PAGE, machine.fake());
    fake.put(FREE, NOP << 32 | NOP);
    for (index, (site, target)) in (0..).zip([(0, PAGE), (PAGE, 0), (4, 0)]) {
        let at = PAGE + 16 * index;
        fake.put(
            FREE + at,
            u64::wrapping_sub(site, at) & 0xffff_ffff | u64::wrapping_sub(target, at + 4) << 32,
        );
    }
    for (address, count) in [(table + 4, 3), (table, (1 << 16) + 1), (!7, 1)] {
        assert_eq!(
            machine.seal_code(MODULE, PAGE, address, count),
            Err(Error::Address(Virtual(address)))
        );
    }
    machine.seal_code(MODULE, PAGE, table, 1 << 16).unwrap();
    assert_eq!(
        [0, 16, 32].map(|offset| machine.set_branch(table + offset, true)),
        [Err(Error::NotSealed), Err(Error::NotSealed), Ok(())]
    );
    assert_eq!(machine.fake().get(FREE), 0x17ff_ffff << 32 | NOP);
}

#[test]
fn the_last_entry_of_the_kernels_table_is_judged_by_its_own_key() {
    let entry = RODATA + 24;
    for (key, expected) in [(END, Ok(())), (RODATA, Err(Error::Jump(Virtual(KERNEL + entry))))] {
        let mut machine = Machine::new();
        machine.kernel.parts.jump_table.end = (entry + 16) as u32;
        let (site, target) = (TEXT.wrapping_sub(entry), (TEXT + 8).wrapping_sub(entry + 4));
        machine.fake().put(BASE + TEXT, NOP);
        machine.fake().put(BASE + entry, site & 0xffff_ffff | target << 32);
        machine.fake().put(BASE + entry + 8, key.wrapping_sub(entry + 8));
        machine.lock().unwrap();
        assert_eq!(machine.set_branch(KERNEL + entry, true), expected);
    }
}

#[test]
fn a_modules_table_is_as_long_as_it_says() {
    let mut machine = Machine::locked();
    (0..2).for_each(|page| machine.map(MODULE + page * PAGE, (FREE + page * PAGE) | 3));
    machine.fake().put(FREE, NOP);
    let entries = [0, 16, 32, 48].map(|offset| PAGE + offset);
    for at in entries {
        let (site, target) = (at.wrapping_neg(), u64::wrapping_sub(8, at + 4));
        machine.fake().put(FREE + at, site & 0xffff_ffff | target << 32);
    }
    machine.seal_code(MODULE, PAGE, MODULE + PAGE, 3).unwrap();
    let known = entries.map(|at| machine.set_branch(MODULE + at, true).is_ok());
    assert_eq!(known, [true, true, true, false]);
}

#[test]
fn only_a_modules_sealed_constants_can_be_read_for_it() {
    assert_eq!(Machine::new().read_fixup(MODULE), Err(Error::NotSealed));
    let mut machine = Machine::locked();
    (0..3).for_each(|page| machine.map(MODULE + page * PAGE, (FREE + page * PAGE) | 3));
    let data = MODULE + PAGE;
    machine.fake().put(FREE + PAGE + 8, 7 << 32 | 6);
    machine.seal_code(MODULE, PAGE, 0, 0).unwrap();
    machine.seal_data(data, PAGE, MODULE).unwrap();
    assert_eq!(
        [8, 12, 4 + 1, 4 + 2].map(|at| machine.read_fixup(data + at)),
        [Ok(6), Ok(7), Ok(6), Ok(7)]
    );
    for address in [MODULE, data + 3, data + PAGE, 0] {
        assert_eq!(machine.read_fixup(address), Err(Error::Address(Virtual(address))));
    }
    machine.unseal(MODULE).unwrap();
    assert_eq!(machine.read_fixup(data), Err(Error::Address(Virtual(data))));
}

#[test]
fn only_a_modules_sealed_code_can_be_read_as_an_instruction() {
    assert_eq!(Machine::new().read_code(MODULE), Err(Error::NotSealed));
    let mut machine = Machine::locked();
    (0..3).for_each(|page| machine.map(MODULE + page * PAGE, (FREE + page * PAGE) | 3));
    machine.fake().put(FREE + 8, 7 << 32 | 6);
    machine.seal_code(MODULE, PAGE, 0, 0).unwrap();
    machine.seal_data(MODULE + PAGE, PAGE, MODULE).unwrap();
    assert_eq!([8, 12].map(|at| machine.read_code(MODULE + at)), [Ok(6), Ok(7)]);

    // The kernel takes `NotSealed` for leave to read the word by itself.
    let is_refused = |machine: &mut Machine, address| {
        machine.read_code(address).is_err_and(|error| error != Error::NotSealed)
    };
    for address in [MODULE + 9, MODULE + PAGE, MODULE + 2 * PAGE, 0, u64::MAX] {
        assert!(is_refused(&mut machine, address), "{address:#x}");
    }
    machine.unseal(MODULE).unwrap();
    assert!(is_refused(&mut machine, MODULE + 8));
}

#[test]
fn two_pieces_of_code_can_share_a_table_and_each_takes_its_entries_with_it() {
    let mut machine = Machine::locked();
    (0..3).for_each(|page| machine.map(MODULE + page * PAGE, (FREE + page * PAGE) | 3));
    let entries = [0, 16, 32, 48].map(|offset| 2 * PAGE + offset);
    for (at, code) in entries.into_iter().zip([0, PAGE, PAGE, 0]) {
        let (site, target) = (u64::wrapping_sub(code, at), u64::wrapping_sub(code + 8, at + 4));
        machine.fake().put(FREE + code, NOP);
        machine.fake().put(FREE + at, site & 0xffff_ffff | target << 32);
    }
    for code in [MODULE, MODULE + PAGE] {
        machine.seal_code(code, PAGE, MODULE + 2 * PAGE, 4).unwrap();
    }
    let known =
        |machine: &mut Machine| entries.map(|at| machine.set_branch(MODULE + at, true).is_ok());
    assert_eq!(known(&mut machine), [true; 4]);
    machine.unseal(MODULE + PAGE).unwrap();
    assert_eq!(known(&mut machine), [true, false, false, true]);
}
