use xomvisor_guest_loader::config::Config;
use xomvisor_guest_loader::devices::{Devices, Grant};
use xomvisor_memory::Region;

use crate::logged::lines_with;
use crate::tree::guest_tree;
use crate::{Fit, choose, compile, decompile, describe, device, with_tree};

pub const DEVICES: &str = r#"&soc {
    dma-coherent;
    gic: gic@10000 {
        compatible = "arm,gic-v3"; reg = <0x10000 1>, <0x20000 1>, <0x30000 1>; ranges;
        its: its@40000 { compatible = "arm,gic-v3-its"; reg = <0x40000 1>; msi-controller; };
    };
    smmu: smmu@50000 { compatible = "arm,smmu-v3"; reg = <0x50000 1>; interrupts = <7>; };
    pci: pci@60000 {
        device_type = "pci"; reg = <0x60000 1>;
        #address-cells = <3>; #size-cells = <2>; ranges = <0x2000000 0 0 0x70000 0 0x1000>;
        iommu-map = <0 &smmu 0 0x8000>, <0x8000 &smmu 0 0x8000>; msi-map = <0 &its 0 0x10000>; ats-supported;
        slot@0 { reg = <0 0 0 0 0>; };
    };
    usb: usb@80000 { reg = <0x80000 1>; iommus = <&smmu 1>; };
    mystery@90000 { compatible = "acme,mystery"; reg = <0x90000 1>; };
    unused: unused@a0000 { compatible = "arm,pl031"; reg = <0xa0000 1>; status = "disabled"; };
};"#;

/// What becomes of each address on the bus, in units of 64 KiB. The UARTs are left out.
fn grants(changes: &str, take_smmu: bool, trusted: bool) -> Vec<(u64, Grant)> {
    with_tree(&format!("{DEVICES}{changes}"), |tree, _| {
        let config = Config { trust_dma: trusted, ..Config::default() };
        let devices =
            Devices::choose(&describe(tree), &config, &mut Fit { smmus: take_smmu, itses: false });
        let place =
            |(_, region, grant): (_, Region, _)| ((region.start() - 0x1000_0000) >> 16, grant);
        let mut grants = Vec::from_iter(devices.grants(&describe(tree)).map(place));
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
    assert_eq!(hidden("&smmu { status = \"disabled\"; };", true, false), [4, 5, 6, 8, 9]);
}

#[test]
fn the_guests_tree_names_nothing_that_is_hidden() {
    let source = decompile(&guest_tree(compile(DEVICES)).unwrap());
    for word in ["its@", "arm,smmu", "0x50000", "mystery", "iommu", "msi-map", "ats-"] {
        assert!(!source.contains(word), "{word}");
    }
    for word in [
        "xomvisor,smmu-events",
        "interrupts = <0x07>",
        "gic@",
        "pci@",
        "slot@",
        "usb@",
        "unused@",
        "log@",
        "memory@",
    ] {
        assert!(source.contains(word), "{word}");
    }
}

#[test]
fn a_device_that_the_smmu_cannot_serve_is_hidden() {
    let with = |changes: &str| {
        let is_kept_with_trust = hidden(changes, true, true) == [5];
        (hidden(changes, true, false), is_kept_with_trust)
    };
    assert_eq!(with("&usb { iommus = <&smmu 0xffff>; };"), (vec![4, 5, 9], true));
    for usb in ["iommus = <&smmu 0x10000>;", "dma-noncoherent;"] {
        assert_eq!(with(&format!("&usb {{ {usb} }};")), (vec![4, 5, 8, 9], false), "{usb}");
    }
    assert_eq!(with("&pci { iommu-map = <0 &smmu 1 0x10000>; };"), (vec![4, 5, 6, 9], false));
    assert_eq!(with("&soc { /delete-property/ dma-coherent; };"), (vec![4, 5, 6, 8, 9], false));
    for not_its_own in ["iommus = <&its 1>;", "dma-noncoherent; status = \"disabled\";"] {
        assert_eq!(with(&format!("&usb {{ {not_its_own} }};")), (vec![4, 5, 8, 9], true));
    }
    assert_eq!(with("&smmu { dma-noncoherent; };"), (vec![4, 5, 6, 8, 9], false));
}

#[test]
fn a_master_is_hidden_though_it_is_disabled_or_below_a_hidden_one() {
    let disabled = "&unused { compatible = \"acme,dma\"; };";
    assert_eq!(
        (hidden(disabled, true, false), hidden(disabled, true, true)),
        (vec![4, 5, 9, 10], vec![5])
    );
    let below = "&unused { compatible = \"acme,bus\"; status = \"okay\"; ranges;
        dma@b0000 { reg = <0xb0000 1>; }; rtc@c0000 { compatible = \"arm,pl031\"; reg = <0xc0000 1>; }; };";
    assert_eq!(grants(below, true, false)[8..], [(10, Grant::Hidden), (11, Grant::Hidden)]);
}

#[test]
fn a_device_that_has_lost_a_page_is_left_out_of_the_guests_tree() {
    let is_kept = |model: &str, rest: &str| {
        let changes = format!("&soc {{ near {{ compatible = \"arm,{model}\"; {rest} }}; }};");
        decompile(&guest_tree(compile(&changes)).unwrap()).contains("near")
    };
    let regs = ["0xef000 0x1000", "0xf1000 1", "0xf0000 0", "0xef000 0x1001", "0xf0fff 2"];
    assert_eq!(
        regs.map(|reg| is_kept("pl031", &format!("reg = <{reg}>;"))),
        [true, true, true, false, false]
    );
    assert!(is_kept("gic-400", "reg = <0xf0000 1>;"));
    assert!(is_kept("pl031", "reg = <0xf0000 1>; status = \"disabled\";"));
}

#[test]
fn flash_is_read_only_and_has_no_driver_unless_it_may_be_written() {
    let flash = "&unused { compatible = \"cfi-flash\"; status = \"okay\"; };";
    let last = |writable| *grants(flash, true, writable).last().unwrap();
    assert_eq!([last(false), last(true)], [(10, Grant::Flash), (10, Grant::Registers)]);
    assert!(
        !decompile(&guest_tree(compile(&format!("{DEVICES}{flash}"))).unwrap())
            .contains("cfi-flash")
    );
}

#[test]
fn a_prefetchable_window_is_memory() {
    let windows =
        "&pci { ranges = <0x2000000 0 0 0x70000 0 0x1000>, <0x43000000 1 0 0xb0000 0 0x1000>; };";
    assert_eq!(grants(windows, true, false)[5..7], [(7, Grant::Registers), (11, Grant::Memory)]);
}

#[test]
fn every_smmu_is_taken_and_knows_its_masters() {
    let second = r#"&soc { other: smmu@b0000 { compatible = "arm,smmu-v3"; reg = <0xb0000 1>; }; };
        &pci { iommu-map = <0 &smmu 0 0x8000>, <0x8000 &other 16 0x8000>; };
        &usb { iommus = <&other 1>; };"#;
    assert_eq!(hidden(second, true, false), [4, 5, 9, 11]);
    let unfit = format!("{second} &other {{ dma-noncoherent; }};");
    assert_eq!(hidden(&unfit, true, false), [4, 5, 6, 8, 9, 11]);

    let smmus = with_tree(&format!("{DEVICES}{second}"), |tree, _| choose(tree).smmus);
    let masters = smmus.iter().map(|smmu| {
        Vec::from_iter(smmu.masters.iter().map(|it| (it.name, it.streams.clone(), it.requester)))
    });
    let of_other = vec![("pci@60000", 16..0x8010, Some(0x8000)), ("usb@80000", 1..2, None)];
    assert_eq!(Vec::from_iter(masters), [vec![("pci@60000", 0..0x8000, Some(0))], of_other]);
}

#[test]
fn a_declared_device_is_the_guests_by_model_or_whole_path_and_an_smmu_never() {
    let hidden = |names: &[&str]| {
        with_tree(DEVICES, |tree, _| {
            let no_dma_devices = names.iter().map(|name| name.to_string()).collect();
            let config = Config { no_dma_devices, ..Config::default() };
            let devices =
                Devices::choose(&describe(tree), &config, &mut Fit { smmus: true, itses: false });
            ["/soc/mystery@90000", "/soc/smmu@50000"]
                .map(|path| devices.hides(&device(&describe(tree), path)))
        })
    };
    for declared in [&["acme,mystery"][..], &["arm,smmu-v3", "/soc/mystery@90000"]] {
        assert_eq!(hidden(declared), [false, true]);
    }
    let others = [
        "acme",
        "/soc/mystery",
        "/mystery@90000",
        "mystery@90000",
        "/soc",
        "/",
        "/x/soc/mystery@90000",
    ];
    assert_eq!(hidden(&others), [true, true]);
}

#[test]
fn an_smmu_or_an_its_that_has_two_nodes_is_taken_once() {
    let twins = r#"&soc { smmu2 { compatible = "arm,smmu-v3"; reg = <0x50000 1>; };
        its2 { compatible = "arm,gic-v3-its"; reg = <0x40000 1>; }; };"#;
    with_tree(&format!("{DEVICES}{twins}"), |tree, _| {
        let devices = Devices::choose(
            &describe(tree),
            &Config::default(),
            &mut Fit { smmus: true, itses: true },
        );
        assert_eq!([devices.smmus.len(), devices.itses.len()], [1, 1]);
    });
}

#[test]
fn the_names_of_256_masters_are_kept_and_no_more() {
    let streams = String::from_iter((0..300).map(|stream| format!("&smmu {stream} ")));
    let changes = format!("{DEVICES} &usb {{ iommus = <{streams}>; }};");
    assert_eq!(with_tree(&changes, |tree, _| choose(tree).smmus[0].masters.len()), 256);
}

#[test]
fn the_log_names_a_device_whose_system_registers_trap_unless_it_is_disabled() {
    let nodes = r#"/ { on { compatible = "arm,dsu-pmu"; }; off { compatible = "arm,dsu-pmu"; status = "disabled"; }; };"#;
    let warnings = lines_with("registers trap", || with_tree(nodes, |tree, _| choose(tree)));
    assert_eq!(warnings, ["on is hidden, since its system registers trap"]);
}
