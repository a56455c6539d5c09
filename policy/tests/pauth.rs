//! The warning for CPUs that lack FEAT_FPACCOMBINE.

use xomvisor_policy::pauth::{Warned, level};

const NEOVERSE_V1: u32 = 0x411f_d402;

#[test]
fn the_level_comes_from_any_of_the_three_algorithms() {
    assert_eq!([level(3 << 4, 0), level(4 << 8, 0), level(0, 5 << 12)], [3, 4, 5]);
    assert_eq!(level(!0xff0, !0xf000), 0);
}

#[test]
fn only_a_cpu_that_authenticates_and_lacks_the_feature_is_warned_of() {
    let is_due = |level: &u64| { Warned::NONE }.is_due(NEOVERSE_V1, *level);
    assert_eq!(Vec::from_iter((0..16).filter(is_due)), [1, 2, 3, 4]);
}

#[test]
fn each_model_has_one_line_however_many_there_are() {
    let mut warned = Warned::NONE;
    assert!(!warned.is_due(0, 5));
    assert!((0..512).all(|model| warned.is_due(model, 3)));
    assert!((0..512).all(|model| !warned.is_due(model, 3)));
    assert!(warned.is_due(NEOVERSE_V1, 3), "a list that is full hides nothing");
}
