//! The kernel's text and rodata, what may execute, and static keys.

use xomvisor_abi::call::{Call, Status};
use xomvisor_tests::{LINEAR_MAP, Setup, assert_matches};

use super::*;

const SEALED: [&str; 5] =
    ["load32", "vectors", "constant_page", "feature_entry", "secondary_entry"];

#[test]
fn text_and_rodata_can_be_written_before_lockdown_and_never_after() {
    let mut guest = Bare::smp(Setup::bare());
    let rewrite = |guest: &mut Bare, name| {
        let places = [symbol(name), LINEAR_MAP + guest.physical(symbol(name))];
        places.map(|place| {
            let word = guest.call("load32", &[place]).value();
            (place, guest.call("store32", &[place, word]))
        })
    };
    guest.on_each_cpu(|guest| {
        SEALED
            .iter()
            .flat_map(|name| rewrite(guest, name))
            .for_each(|(_, outcome)| _ = outcome.value())
    });
    assert_eq!(guest.lock_down(), 0);
    guest.on_each_cpu(|guest| {
        for (place, outcome) in SEALED.iter().flat_map(|name| rewrite(guest, name)) {
            assert_eq!(outcome.abort(), (WRITE_DENIED, place));
        }
    });
}

#[test]
fn data_rodata_and_init_text_execute_before_lockdown_and_never_after() {
    let mut guest = Bare::smp(Setup::bare());
    let far_away = guest.physical(symbol("image_end")) + (64 << 20);
    for page in [scratch(0), symbol("constant_page"), far_away] {
        guest.write_code(page, &[RET]);
    }
    // At their physical addresses, where the guest's own tables allow it whatever is pinned.
    let places = [scratch(0), symbol("constant_page"), symbol("init_code")]
        .map(|place| guest.physical(place));
    let places = [&places[..], &[far_away]].concat();
    guest.on_each_cpu(|guest| {
        places.iter().for_each(|place| _ = guest.call_at(*place, &[]).value())
    });
    assert_eq!(guest.lock_down(), 0);
    guest.on_each_cpu(|guest| {
        for place in &places {
            assert_eq!(
                guest.call_at(*place, &[]).abort(),
                (FETCH_DENIED + 1, *place),
                "an external abort"
            );
        }
        guest.store(scratch(0), 1);
    });
    assert_matches(guest.log(), "violation: execution of writable memory");
}

#[test]
fn a_kernel_with_an_undeclared_instruction_is_refused_at_load() {
    for (name, word, text) in [
        ("load32", READ_KEY, "mrs x0, APIBKeyLo_EL1"),
        ("init_code", 0xd518_1003, "msr SCTLR_EL1, x3"),
        ("resume_entry", 0xd518_c01f, "msr VBAR_EL1, xzr"),
        ("set_vbar_el1", READ_KEY, "mrs x0, APIBKeyLo_EL1"),
    ] {
        let offset = (symbol(name) - symbol("image_start")) as usize;
        let setup = Setup::bare()
            .edit_kernel(|file| file[offset..][..4].copy_from_slice(&word.to_le_bytes()));
        assert_matches(
            &setup.refusal(),
            &format!("forbidden instruction `{text}` at offset {offset:#x}"),
        );
    }
}

#[test]
fn the_loaders_sieve_misses_no_place_in_a_block_and_no_kind_of_register() {
    // A debug control, SCTLR_EL1, a key, VBAR_EL1 and three that are implementation-defined.
    let words =
        [0xd510_0240, 0xd518_1000, READ_KEY, 0xd518_c000, 0xd538_b000, 0xd51f_f000, 0xd508_f000];
    let last_block = (symbol("idmap_start") - symbol("image_start")) as usize + 4096 - 64;
    for (offset, word) in (last_block - 4..).step_by(4).zip(words.repeat(3)).take(17) {
        let setup = Setup::bare()
            .edit_kernel(|file| file[offset..][..4].copy_from_slice(&word.to_le_bytes()));
        assert_matches(
            &setup.refusal(),
            &format!("forbidden instruction .* at offset {offset:#x}"),
        );
    }
}

#[test]
fn an_instruction_patched_in_during_boot_stops_lockdown_and_changes_nothing() {
    let mut guest = Bare::smp(Setup::bare());
    guest.write_code(symbol("clean_cache"), &[READ_KEY]);
    assert_eq!(guest.lock_down(), Status::Rejected as i64);
    assert_matches(guest.log(), "lockdown refused: forbidden instruction `mrs x0, APIBKeyLo_EL1`");
    guest.write_code(symbol("clean_cache"), &[NOP]);
    guest.write_code(scratch(0), &[RET]);
    guest.call_at(scratch(0), &[]).value();
    assert_eq!(guest.lock_down(), 0);
}

#[test]
fn a_static_key_flips_only_by_its_entry_in_the_sealed_table() {
    let mut guest = Bare::locked(Setup::bare());
    guest.on_each_cpu(|guest| {
        for on in [1, 1, 0] {
            assert_eq!(guest.hvc(Call::SetBranch as u32, &[symbol("feature_entry"), on]), 0);
            assert_eq!(guest.call("feature", &[]).value(), on);
        }
    });

    // A forged entry, which is as good as the real one but for where it lies.
    let site = symbol("feature") + 4;
    guest.store(
        scratch(0),
        site.wrapping_sub(scratch(0)) & 0xffff_ffff | (site + 8).wrapping_sub(scratch(0) + 4) << 32,
    );
    for (entry, status) in [
        (scratch(0), Status::NotSealed),
        (symbol("feature_entry") + 8, Status::Invalid),
        (symbol("final_feature_entry"), Status::Invalid),
    ] {
        assert_eq!(guest.hvc(Call::SetBranch as u32, &[entry, 1]), status as i64);
    }
    assert_eq!(["feature", "final_feature"].map(|name| guest.call(name, &[]).value()), [0, 0]);
    assert_eq!(guest.query(Query::Violations), 2);
}

#[test]
fn hardware_traps_key_reads_and_vbar_writes_exactly_where_there_is_fgt() {
    let mut guest = Bare::smp(Setup::bare());
    let fgt = has_fgt(&mut guest);
    // Without FEAT_FGT this is the control: only the verifier keeps such code out.
    guest.on_each_cpu(|guest| {
        for half in [8, 9, 10, 11, 16, 17, 18, 19, 24, 25] {
            guest.write_code(scratch(0), &[0xd538_2000 | half << 5, RET]);
            assert_eq!(
                guest.call_at(scratch(0), &[]).exception.map(|fault| fault.esr),
                fgt.then_some(UNDEFINED)
            );
        }
    });
    assert_eq!(guest.lock_down(), 0);
    guest.on_each_cpu(|guest| {
        let outcome = guest.call("set_vbar_el1", &[symbol("text_start")]);
        assert_eq!(outcome.exception.map(|fault| fault.esr), fgt.then_some(UNDEFINED));
        guest.call("set_vbar_el1", &[symbol("vectors")]).value();
    });
}

#[test]
fn control_an_unmarked_kernel_reads_its_keys() {
    let mut guest = Bare::boot(Setup::bare().stock());
    guest.call("set_keys_by_hand", &[77, 0]).value();
    guest.write_code(scratch(0), &[READ_KEY, RET]);
    assert_eq!(guest.call_at(scratch(0), &[]).value(), 77);
}
