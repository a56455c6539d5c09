//! The small verdicts: sites, stores, jump table entries, debug and the GIC.

use xomvisor_abi::descriptor::Site;
use xomvisor_policy::branch::Jump;
use xomvisor_policy::key_enables::legal_task_state;
use xomvisor_policy::sites::Sites;
use xomvisor_policy::store::{Effect, Store};
use xomvisor_policy::verify::Rule;
use xomvisor_policy::workarounds::{self, Workarounds};
use xomvisor_policy::{debug, lpi_tables, verify};

#[test]
fn a_declaration_excuses_a_write_and_never_a_read() {
    let code = [0xd503_201f_u32, 0xd538_2140, 0xd518_2140, 0xd518_1000, 0xd518_c000, 0xd510_0240]
        .map(u32::to_le_bytes);
    let scan = |declared: fn(u64) -> bool| {
        verify::scan(code.as_flattened(), 100, declared)
            .map(|(place, found)| (place, found.rule))
            .collect::<Vec<_>>()
    };
    assert_eq!(scan(|_| true), [(104, Rule::KeyRead)]);
    assert_eq!(
        scan(|place| place == 0),
        [
            (104, Rule::KeyRead),
            (108, Rule::KeyWrite),
            (112, Rule::SctlrWrite),
            (116, Rule::VbarWrite),
            (120, Rule::DebugWrite)
        ]
    );
    assert_eq!(scan(|place| place == 112).len(), 4);
}

#[test]
fn a_site_is_declared_for_one_place_and_one_kind() {
    let table = [-0x800_i32, 0x100 + 1, -8 + 3].map(i32::to_le_bytes);
    let sites = Sites { table: table.as_flattened(), offset: 0x1000 };
    let all = Site::ALL
        .iter()
        .flat_map(|kind| (0..0x2000).chain([0x1_0000_0800]).map(move |offset| (*kind, offset)));
    let declared: Vec<_> = all.filter(|(kind, offset)| sites.declares(*kind, *offset)).collect();
    assert_eq!(
        declared,
        [(Site::Instruction, 0x800), (Site::Vectors, 0x1104), (Site::CpuResume, 0x1000)]
    );
}

#[test]
fn stores_have_their_side_effects() {
    let execute = |effect, old| {
        Store { source: 1, effect }.execute(old, |register| u64::from(register) * 100)
    };
    assert_eq!(execute(Effect::None, 7), (Some(100), None));
    assert_eq!(execute(Effect::Advance(2, -8), 7), (Some(100), Some((2, 192))));
    assert_eq!(execute(Effect::Swap(2), 7), (Some(100), Some((2, 7))));
    assert_eq!(execute(Effect::Exclusive(2), 7), (Some(100), Some((2, 0))));
    assert_eq!(
        [7, 200].map(|old| execute(Effect::Compare(2), old)),
        [(None, Some((2, 7))), (Some(100), Some((2, 200)))]
    );
}

#[test]
fn a_jump_entry_counts_from_each_of_its_fields() {
    let words = [0x0000_0010_ffff_ff00, (-0x2000_i64 | 3) as u64];
    assert_eq!(Jump::decode(0x9000, words), (Jump { site: 0x8f00, target: 0x9014 }, 0x7008));
}

#[test]
fn kde_is_the_one_forbidden_bit_of_mdscr() {
    assert_eq!((0..64).filter(|bit| !debug::allows_mdscr(1 << bit)).collect::<Vec<_>>(), [13]);
}

#[test]
fn a_scan_finds_every_guarded_move_at_every_place_in_a_block() {
    use xomvisor_policy::verify::{self, Guarded};
    // With `mrs x0, sp_el0` beside it, which is suspect and harmless, and without.
    let moves =
        (0..1 << 17).map(|bits: u32| 0xd510_0000 | (bits >> 15) << 20 | (bits & 0x7fff) << 5);
    // The implementation-defined ones are thousands, so only some of those.
    let is_wanted = |word: &u32| {
        let is_sample = |it: Guarded| it.rule != Rule::ImplementationDefined || word & 0xfe0 == 0;
        Guarded::decode(*word).is_some_and(is_sample)
    };
    for word in moves.chain([0xd508_f000, 0xd52f_b000]).filter(is_wanted) {
        for filler in [0xd538_4100_u32, 0] {
            for place in 0..35 {
                let mut code = [filler; 35];
                code[place] = word;
                let bytes = code.map(u32::to_le_bytes).concat();
                let found: Vec<_> = verify::scan(&bytes, 8, |_| false).map(|(at, _)| at).collect();
                assert_eq!(found, [8 + 4 * place as u64], "{word:#x}");
            }
        }
    }
}

#[test]
fn nothing_excuses_an_implementation_defined_register_but_the_first_version() {
    let code = 0xd519_f220_u32.to_le_bytes();
    let found: Vec<_> = verify::scan(&code, 0, |_| true).map(|(_, it)| it.rule).collect();
    assert_eq!(found, [Rule::ImplementationDefined]);
    assert_eq!(
        [1, 2].map(|version| Rule::ImplementationDefined.binds_kernel(version)),
        [false, true]
    );
    assert!(Rule::KeyRead.binds_kernel(1));
}

#[test]
fn a_write_for_virtual_lpis_is_ignored_only_if_it_marks_a_table_unused() {
    let ignored = |value| {
        (0..4096).filter(|at| lpi_tables::ignores_virtual_write(*at, value)).collect::<Vec<_>>()
    };
    assert_eq!((ignored(u64::MAX >> 1), ignored(1 << 63)), (vec![0x70, 0x78], vec![]));
}

#[test]
fn a_return_to_a_task_is_legal_on_every_cpu() {
    let aarch32 = 0xffff_ffff_ffff_fff0;
    assert_eq!([true, false].map(|has| legal_task_state(aarch32, has)), [0xffff_fff0, 0xffff_ffe0]);
}

#[test]
fn only_the_workarounds_that_firmware_has_are_forwarded() {
    let functions = [0x8000_8000, 0x8000_7fff, 0x8000_3fff, 0x8000_0004, 0x8000_0002, 0xc000_8000];
    let found = Workarounds::discover(|function| match function {
        0x8000_7fff => -2,
        0x8000_3fff => 1,
        _ => 0,
    });
    assert_eq!(functions.map(|it| found.forwards(it)), [true, false, true, false, false, false]);
    assert_eq!(
        functions.map(workarounds::forwards_discovery),
        [true, true, true, true, false, false]
    );
}
