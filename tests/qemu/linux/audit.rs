//! The audit's rules about exceptions. Each guard is taken out of the default kernel, and must be missed.

use std::collections::BTreeSet;

use object::{Object, ObjectSection, ObjectSymbol};
use xomvisor::check::{self, Binary};
use xomvisor::kernel_file;
use xomvisor_tests::{NOP, built, replace_instruction};

/// Instructions, each as a mask and a pattern.
const MARK: (u32, u32) = (u32::MAX, 0xd280_0032);
const MASK_DAIF: (u32, u32) = (u32::MAX, 0xd503_4fdf);
const B_NE: (u32, u32) = (0xff00_001f, 0x5400_0001);
const IF_MARKED: (u32, u32) = (0xff00_001f, 0xb500_0012);
const IF_IN_ENTRY_CODE: (u32, u32) = (0xff00_001f, 0x5400_0003);
const CALL: (u32, u32) = (0xfc00_0000, 0x9400_0000);
const SELECT_X16: (u32, u32) = (0xffe0_0c1f, 0x9a80_0010);
const FAIL: (u32, u32) = (u32::MAX, 0x584d);
const STOP: (u32, u32) = (u32::MAX, 0);

/// A function, and the instruction in it that is replaced, with what.
type Edit = (&'static str, (u32, u32), usize, u32);

/// What the audit finds, as `symbol rule`, once the edits are made.
fn findings(edits: &[Edit]) -> BTreeSet<String> {
    let mut file = std::fs::read(built("vmlinux")).unwrap();
    for (name, instruction, nth, new) in edits {
        let elf = kernel_file::parse_elf(&file).unwrap();
        let symbol = elf.symbol_by_name(name).expect(name);
        let section = elf.section_by_index(symbol.section_index().unwrap()).unwrap();
        let start = section.file_range().unwrap().0 + symbol.address() - section.address();
        let range = start as usize..(start + symbol.size()) as usize;
        replace_instruction(&mut file[range], *instruction, *nth, *new);
    }
    let all = check::audit(&Binary::parse(&file).unwrap());
    let failing = all.into_iter().filter(|finding| finding.accepted.is_none());
    failing.map(|finding| format!("{} {}", finding.symbol, finding.rule)).collect()
}

#[track_caller]
fn assert_finds(cases: &[(Edit, &str)]) {
    let found = findings(&cases.iter().map(|(edit, _)| *edit).collect::<Vec<_>>());
    let missed: Vec<_> = cases.iter().filter(|(_, it)| !found.contains(*it)).collect();
    assert!(missed.is_empty(), "{missed:x?} is not among {found:#?}");
}

#[test]
fn the_audit_misses_no_guard_that_is_taken_out_of_a_routine() {
    // `mov x16, x0`, `mrs x11, tpidr_el1`, and `mov x11, x12`, which takes the SP that has been checked.
    let (from_argument, from_system_register) = (0xaa00_03f0, 0xd538_d08b);
    let take_saved_sp = (u32::MAX, 0xaa0c_03eb);
    assert_finds(&[
        (("xom_sign_new_task", MARK, 0, NOP), "xom_sign_new_task exposes-signature"),
        (("xom_frame_advance", MARK, 0, NOP), "xom_frame_advance trusts-exposed"),
        (("xom_frame_fix_pc", MARK, 0, NOP), "xom_frame_fix_pc trusts-exposed"),
        (("xom_frame_fix_reg", MARK, 0, NOP), "xom_frame_fix_reg trusts-exposed"),
        (("cpu_switch_to", B_NE, 0, NOP), "cpu_switch_to loaded-sp"),
        (("xom_ret_to_kernel", B_NE, 0, NOP), "xom_ret_to_kernel trusts-exposed"),
        (("xom_set_vectors", SELECT_X16, 1, from_argument), "xom_set_vectors trusts-exposed"),
        (
            ("call_on_irq_stack", take_saved_sp, 1, from_system_register),
            "call_on_irq_stack trusts-exposed",
        ),
        (("ret_to_user", MASK_DAIF, 0, NOP), "ret_to_user task-key"),
        (("el0t_64_irq", CALL, 0, NOP), "el0t_64_irq task-key"),
        (("__cpu_suspend_enter", FAIL, 0, NOP), "__cpu_suspend_enter late-check"),
        (("__arm64_sys_exit", STOP, 0, NOP), "__arm64_sys_exit falls-through"),
    ]);
}

#[test]
fn the_audit_takes_no_exception_for_fatal_unless_the_vectors_make_it_so() {
    assert_finds(&[
        (("vectors", IF_IN_ENTRY_CODE, 0, NOP), "vectors open-vector"),
        (("__bp_harden_el1_vectors", IF_MARKED, 13, NOP), "__bp_harden_el1_vectors open-vector"),
    ]);
}
