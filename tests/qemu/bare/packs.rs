//! Packs of the bare-metal guest: how one is found, and the tree that it can carry.

use xomvisor::qemu::tree;
use xomvisor_tests::{LINEAR_MAP, Setup, assert_matches, built, xomvisor};

use super::*;

const FW_CFG: u64 = LINEAR_MAP + 0x0902_0000;
/// What an adversary might put in a tree that has no signature: a device with DMA passes for a clock.
const RELABEL: &str = r#"/ { fw-cfg@9020000 { compatible = "arm,pl031"; }; };"#;

/// A machine that boots a pack by `-kernel`. With `has_tree` the pack carries QEMU's own.
fn packed(has_tree: bool) -> Setup {
    let setup = Setup::bare().native().board("virtualization=on");
    let [pack, dtb, guest] =
        [setup.file("pack"), setup.file("packed.dtb"), built("test/guest.bin")];
    std::fs::write(&dtb, tree::dump(&setup).unwrap()).unwrap();
    let [out, dtb, guest] = [&pack, &dtb, &guest].map(|path| path.to_str().unwrap());
    let arguments = ["pack", "-o", out, "--kernel", guest, "--dtb", dtb];
    let (status, _, errors) = xomvisor(&arguments[..if has_tree { 7 } else { 5 }]);
    assert_eq!(status, 0, "{errors}");
    setup.with(|machine| machine.kernel = pack)
}

#[test]
fn a_pack_with_its_own_tree_takes_only_the_ram_and_the_seed_from_the_boot_loaders() {
    for has_tree in [true, false] {
        let setup = packed(has_tree).with(|machine| machine.memory = 768);
        let mut guest = Bare::locked(setup.edit_tree(|source| source + RELABEL));
        assert_matches(guest.log(), "(?s)768.0 MiB of RAM.*entropy from the device tree");
        assert_eq!(guest.call("load", &[FW_CFG]).exception.is_some(), has_tree);
        assert_eq!(guest_tree(&guest).contains("fw-cfg"), !has_tree);
    }
}

#[test]
fn the_boot_loaders_tree_cannot_pass_a_device_off_as_ram() {
    let posing =
        r#"/ { posing@a000000 { device_type = "memory"; reg = <0 0xa000000 0 0x4000>; }; };"#;
    for has_tree in [true, false] {
        let mut guest = Bare::locked(packed(has_tree).edit_tree(|source| source + posing));
        assert_eq!(guest.log().contains("of RAM is not used"), has_tree);
        let outcome = guest.call("load32", &[LINEAR_MAP + 0x0a00_0000]);
        if has_tree {
            assert!(outcome.exception.is_some());
        } else {
            assert_eq!(outcome.value(), u64::from(u32::from_le_bytes(*b"virt")));
        }
    }
}

#[test]
fn a_pack_keeps_no_seed_of_the_tree_that_it_was_made_from() {
    let setup = packed(true);
    assert!(tree::decompile(&setup.file("packed.dtb")).unwrap().contains("-seed"));
    let (_, parts) = xomvisor::kernel_file::load_with_pack(&setup.kernel).unwrap();
    std::fs::write(setup.file("inside.dtb"), parts.unwrap().tree).unwrap();
    let source = tree::decompile(&setup.file("inside.dtb")).unwrap();
    assert!(source.contains("pl011@") && !source.contains("-seed"));
}

#[test]
fn a_command_line_that_linux_would_cut_is_refused() {
    let with_length = |length| Setup::bare().with(|machine| machine.append = "x".repeat(length));
    assert_matches(
        &with_length(2048).refusal(),
        "command line has 2048 bytes, and there is room for 2047",
    );
    assert!(guest_tree(&Bare::boot(with_length(2047))).contains(&"x".repeat(2047)));
}

#[test]
fn not_even_an_error_goes_to_a_console_that_the_boot_loaders_tree_names() {
    let regions =
        String::from_iter((0..300).map(|page| format!("0 {} 0 1 ", 0x7000_0000 + (page << 12))));
    // The tree has too many reservations, and says that the real console is not one.
    let changes = format!(
        r#"/ {{ pl011@9000000 {{ compatible = "acme,other"; }};
        reserved-memory {{ #address-cells = <2>; #size-cells = <2>; ranges; many {{ reg = <{regions}>; }}; }}; }};"#
    );
    let log = |has_tree| {
        // Only a boot by UEFI has this property, and only then is the pack known to be in RAM.
        let by_uefi = "/ { chosen { xomvisor,uefi-seed; }; };";
        xomvisor_tests::Vm::start(packed(has_tree).edit_tree(|source| source + &changes + by_uefi))
            .finish()
    };
    assert_matches(&log(true), "error: .*256");
    assert_eq!(log(false), "");
}

#[test]
fn ram_in_so_many_pieces_that_the_pool_would_run_out_is_refused() {
    let with_holes = |count: u64| {
        let regions = String::from_iter(
            (0..count).map(|hole| format!("0 {} 0 8192 ", 0x501f_f000 + (hole << 22))),
        );
        let node = format!(
            "/ {{ reserved-memory {{ #address-cells = <2>; #size-cells = <2>; ranges; many {{ reg = <{regions}>; no-map; }}; }}; }};"
        );
        Setup::bare().edit_tree(|source| source + &node)
    };
    assert_matches(&with_holes(135).refusal(), "RAM is in too many small pieces");
    Bare::locked(with_holes(100));
}
