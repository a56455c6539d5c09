//! What is decided for hardware that no QEMU models. The numbers are the architecture's and the makers'.

use xomvisor_policy::sysreg::SysReg;
use xomvisor_policy::{errata, hand_over, hidden_features};

fn feature_register(crm: u16, op2: u16) -> SysReg {
    SysReg::new(3, 0, 0, crm, op2)
}

#[test]
fn only_the_listed_features_are_hidden() {
    let mut hidden = Vec::new();
    for register in (0..=u16::MAX).map(SysReg) {
        let lost = !hidden_features::visible(register, u64::MAX);
        if lost != 0 {
            hidden.push((register, lost));
        }
    }
    let expected = [
        (feature_register(4, 1), 0xff0f_f000_0000_0000),
        (feature_register(4, 2), 0xf000),
        (feature_register(5, 0), 0x00f0_0000_0f0f_0005),
        (feature_register(5, 1), 0x000f_f00f_ffff_ff00),
        (feature_register(6, 1), 0xd000_0000_0000_0000),
        (feature_register(6, 2), 0xff_0000_0000),
        (feature_register(7, 1), 0xd),
        (feature_register(7, 3), u64::MAX),
        (feature_register(7, 4), 0xf000_0000_0f0f),
    ];
    assert_eq!(hidden, expected);
}

#[test]
fn hardware_updates_of_leaves_are_shown_and_those_of_tables_are_not() {
    let mmfr1 = feature_register(7, 1);
    let seen = [0, 1, 2, 3, 4].map(|level| hidden_features::visible(mmfr1, 0x1120 | level));
    assert_eq!(seen, [0x1120, 0x1121, 0x1122, 0x1122, 0x1122]);
    let traps = |level| hidden_features::has_any(|it| if it == mmfr1 { level } else { 0 });
    assert_eq!([0, 2, 3].map(traps), [false, false, true]);
}

#[test]
fn every_version_of_mpam_is_found_and_smes_part_of_it_is_enabled() {
    let (major, minor) = (1 << 40, 1 << 16);
    let versions = [(0, 0), (0, minor), (major, 0), (major, minor), (minor, major)];
    let found = versions.map(|(pfr0, pfr1)| hand_over::has_mpam(pfr0, pfr1));
    assert_eq!(found, [false, true, true, true, false]);
    assert_eq!([false, true].map(hand_over::mpam_control), [0, 1 << 50]);
}

#[test]
fn the_newest_registers_of_the_pmu_and_the_profiler_do_not_trap() {
    let source_filter = 1 << 7;
    assert_eq!(hand_over::second_debug_traps(8, !source_filter), [0, 0]);
    assert_eq!(hand_over::second_debug_traps(8, source_filter), [1 << 19; 2]);
    assert_eq!(hand_over::second_debug_traps(9, 0), [0x1c, 0x20_001c]);
    assert_eq!(hand_over::second_debug_traps(9, source_filter), [0x8_001c, 0x28_001c]);
}

#[test]
fn a_c1_pro_acknowledges_early_up_to_the_r1p2_that_has_the_fix() {
    for (midr, revidr, is_affected) in [
        (0x410f_d8b0, 0, true),
        (0x410f_d8b3, 1, true),
        (0x411f_d8b1, 1, true),
        (0x411f_d8b2, 2, true),
        (0x411f_d8b2, 1, false),
        (0x411f_d8b3, 0, false),
        (0x412f_d8b0, 0, false),
        (0x410f_d8c0, 0, false),
        (0x510f_d8b0, 0, false),
    ] {
        assert_eq!(errata::acknowledges_early(midr, revidr), is_affected, "{midr:#x}");
    }
}

#[test]
fn an_its_whose_errata_need_a_workaround_is_not_used() {
    let has = |iidr, word| errata::its_lack(iidr).is_some_and(|lack| lack.contains(word));
    assert!(has(0xa100_034c, "Cavium") && has(0xa100_134c, "Cavium") && has(0x1070, "Qualcomm"));
    // QEMU's, a GIC-600, and later ones of those two makers.
    for iidr in [0x43b, 0x0201_743b, 0xa200_034c, 0x2070] {
        assert_eq!(errata::its_lack(iidr), None);
    }
}
