use xomvisor_guest_loader::devices::{Devices, Grant, Smmu};

use crate::tree::guest_tree;
use crate::{compile, decompile, with_tree};

const DEVICES: &str = r#"&soc {
    gic: gic@10000 {
        compatible = "arm,gic-v3"; reg = <0x10000 1>, <0x20000 1>, <0x30000 1>; ranges;
        its: its@40000 { compatible = "arm,gic-v3-its"; reg = <0x40000 1>; };
    };
    smmu: smmu@50000 { compatible = "arm,smmu-v3"; reg = <0x50000 1>; };
    pci: pci@60000 {
        device_type = "pci"; reg = <0x60000 1>;
        #address-cells = <3>; #size-cells = <2>; ranges = <0x2000000 0 0 0x70000 0 0x1000>;
        iommu-map = <0 &smmu 0 0x8000>, <0x8000 &smmu 0 0x8000>; msi-map = <0 &its 0 0x10000>;
        slot@0 { reg = <0 0 0 0 0>; };
    };
    usb: usb@80000 { reg = <0x80000 1>; iommus = <&smmu 1>; };
    mystery@90000 { compatible = "acme,mystery"; reg = <0x90000 1>; };
    unused@a0000 { reg = <0xa0000 1>; status = "disabled"; };
};"#;

/// What becomes of each address on the bus, in units of 64 KiB. The UARTs are left out.
fn grants(changes: &str, take_smmu: bool, trusted: bool) -> Vec<(u64, Grant)> {
    with_tree(&format!("{DEVICES}{changes}"), |tree, _| {
        let mut grants = Vec::new();
        let devices = Devices { smmu: Smmu::find(tree).filter(|_| take_smmu), trusted };
        devices
            .grants(&tree.root(), &mut |_, region, grant| {
                grants.push(((region.start() - 0x1000_0000) >> 16, grant));
                Ok::<_, ()>(())
            })
            .unwrap();
        assert_eq!(grants[..2], [(0, Grant::Registers); 2]);
        grants.split_off(2)
    })
}

fn hidden(changes: &str, take_smmu: bool, trusted: bool) -> Vec<u64> {
    grants(changes, take_smmu, trusted)
        .into_iter()
        .filter(|(_, grant)| *grant == Grant::Hidden)
        .map(|(place, _)| place)
        .collect()
}

#[test]
fn the_guest_gets_what_is_passive_or_behind_the_smmu() {
    use Grant::{Hidden, Redistributors, Registers};
    let expected = [
        (1, Registers),
        (2, Redistributors(None)),
        (4, Hidden),
        (5, Hidden),
        (6, Registers),
        (7, Registers),
        (8, Registers),
        (9, Hidden),
    ];
    assert_eq!(grants("", true, false), expected);
    assert_eq!(hidden("", false, false), [4, 5, 6, 8, 9]);
    assert_eq!((hidden("", true, true), hidden("", false, true)), (vec![5], vec![]));
    let three = grants("&usb { reg = <0x80000 1>, <0x81000 1>, <0x82000 1>; };", true, false);
    assert_eq!(three[6..9], [(8, Registers); 3]);
    let two = grants(
        "&gic { #redistributor-regions = <2>; redistributor-stride = <0 8>; };",
        true,
        false,
    );
    assert_eq!(two[1..3], [(2, Redistributors(Some(8))), (3, Redistributors(Some(8)))]);
    assert_eq!(
        grants("&gic { compatible = \"arm,gic-400\"; };", true, false)[..3],
        [(1, Registers), (2, Registers), (4, Hidden)]
    );
}

#[test]
fn a_device_that_could_bypass_the_smmu_is_hidden() {
    for map in
        ["<0 &smmu 0 0xffff>", "<0 &smmu 0 1>, <2 &smmu 0 0x10000>", "<0 &its 0 0x10000>", "<>"]
    {
        assert_eq!(hidden(&format!("&pci {{ iommu-map = {map}; }};"), true, false), [4, 5, 6, 9]);
    }
    for list in ["<&smmu 1>, <&its 1>", "<&smmu 1 2>", "<>"] {
        assert_eq!(hidden(&format!("&usb {{ iommus = {list}; }};"), true, false), [4, 5, 8, 9]);
    }
    assert_eq!(hidden("&smmu { status = \"disabled\"; };", true, false), [4, 6, 8, 9]);
}

#[test]
fn the_guests_tree_names_nothing_that_is_hidden() {
    let source = decompile(&guest_tree(compile(DEVICES)).unwrap());
    for word in ["its@", "smmu@", "mystery", "iommu", "msi-map"] {
        assert!(!source.contains(word), "{word}");
    }
    for word in ["gic@", "pci@", "slot@", "usb@", "unused@", "log@", "memory@"] {
        assert!(source.contains(word), "{word}");
    }
}
