use xomvisor_guest_loader::measurements::{Initrd, Inputs};

use crate::with_tree;

const SETTINGS: usize = 0;
const TREE: usize = 1;
const INITRD: usize = 3;

fn events(changes: &str) -> [String; 6] {
    with_tree(changes, |tree, chosen| {
        let initrd = Initrd::choose(chosen, None);
        let tree = Some(tree);
        Inputs {
            tree,
            acpi: None,
            is_tree_packed: false,
            command_line: b"a\n",
            initrd,
            is_secure_boot: false,
            has_entropy: true,
        }
        .events()
    })
}

/// Which events some changes to the tree alter.
fn altered_by(changes: &str) -> Vec<usize> {
    let (before, after) = (events(""), events(changes));
    (0..before.len()).filter(|index| before[*index] != after[*index]).collect()
}

#[test]
fn what_differs_from_boot_to_boot_is_left_out_and_all_else_counts() {
    for (changes, altered) in [
        ("chosen { kaslr-seed = <1 2>; rng-seed = [01]; linux,uefi-mmap-size = <8>; };", &[][..]),
        (r#"memory@9000000000 { device_type = "memory"; reg = <0x90 0 0 0x1000>; };"#, &[]),
        (r#"chosen { stdout-path = "elsewhere"; };"#, &[TREE]),
        (r#"chosen { device_type = "memory"; xomvisor { }; };"#, &[SETTINGS, TREE]),
        ("kaslr-seed = <1 2>;", &[TREE]),
        ("device { };", &[TREE]),
        (r#"bus { memory@0 { device_type = "memory"; }; };"#, &[TREE]),
        (r#"chosen { xomvisor { dma = "trust"; }; };"#, &[SETTINGS]),
        (r#"chosen { xomvisor@1 { dma = "trust"; }; };"#, &[SETTINGS]),
    ] {
        assert_eq!(altered_by(&format!("/ {{ {changes} }};")), altered, "{changes}");
    }
}

#[test]
fn each_setting_and_each_value_has_a_digest_of_its_own() {
    let of = |text: &str| events(&format!("/ {{ chosen {{ xomvisor {{ {text} }}; }}; }};"));
    let all = ["", "a;", "b;", "a = [62];", "ab;", "a; b;"].map(|text| of(text)[SETTINGS].clone());
    assert_eq!(std::collections::BTreeSet::from_iter(&all).len(), all.len());
}

#[test]
fn an_initrd_in_the_tree_is_not_taken_for_none_and_a_line_cannot_pass_for_two() {
    let events = events(
        "/delete-node/ &kernel; /delete-node/ &initrd; / { chosen { linux,initrd-start = <1>; linux,initrd-end = <9>; }; };",
    );
    assert_eq!(events[INITRD], "xomvisor 1 initrd: not measured");
    assert_eq!(events[2], r"xomvisor 1 command line: a\n");
}

#[test]
fn an_initrd_that_is_handed_over_is_measured_only_if_no_node_would_displace_it() {
    let is_measured = |changes: &str| {
        with_tree(changes, |_, chosen| {
            matches!(Initrd::choose(chosen, Some(b"x")), Initrd::Loaded(_))
        })
    };
    assert!(!is_measured(""), "the board has nodes for its files");
    assert!(is_measured(
        "/delete-node/ &kernel; /delete-node/ &initrd;
        / { chosen { linux,initrd-start = <1>; linux,initrd-end = <9>; }; };"
    ));
}
