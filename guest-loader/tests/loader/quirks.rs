use xomvisor_guest_loader::config::Config;
use xomvisor_guest_loader::devices::Devices;

use crate::devices::DEVICES;
use crate::tree::guest_tree;
use crate::{Fit, compile, decompile, describe, with_tree};

#[test]
fn an_its_that_is_known_to_be_unfit_is_not_used_whatever_its_node_says() {
    let is_used = |changes: &str| {
        with_tree(&format!("{DEVICES}{changes}"), |tree, _| {
            let devices = Devices::choose(
                &describe(tree),
                &Config::default(),
                &mut Fit { smmus: true, itses: true },
            );
            !devices.itses.is_empty()
        })
    };
    let on = |chip| is_used(&format!("/ {{ compatible = \"acme,board\", \"{chip}\"; }};"));
    assert!(on("rockchip,rk3399"));
    for chip in ["rockchip,rk3588", "rockchip,rk3588s", "rockchip,rk3568", "renesas,r8a779g0"] {
        assert!(!on(chip), "{chip}");
    }
    for property in ["dma-noncoherent", "socionext,synquacer-pre-its"] {
        assert!(!is_used(&format!("&its {{ {property}; }};")), "{property}");
    }
}

#[test]
fn the_guests_tree_starts_no_driver_whose_system_registers_trap() {
    let changes = r#"/ {
        dsu { compatible = "arm,dsu-pmu"; };
        pmu { compatible = "arm,cortex-a55-pmu"; };
        cpus { compatible = "nvidia,tegra194-ccplex"; cpu@0 { compatible = "arm,cortex-a72"; edac-enabled; }; };
    };"#;
    let source = decompile(&guest_tree(compile(changes)).unwrap());
    for (word, is_kept) in
        [("dsu", false), ("ccplex", false), ("edac", false), ("a55-pmu", true), ("a72", true)]
    {
        assert_eq!(source.contains(word), is_kept, "{word}");
    }
    let other =
        decompile(&guest_tree(compile(r#"/ { cpus { compatible = "acme,cpus"; }; };"#)).unwrap());
    assert!(other.contains("acme,cpus"));
}

#[test]
fn only_a_virtual_machine_with_some_dma_can_be_offered_more_ram() {
    let may = |model: &str, smmus, trust_dma| {
        with_tree(&format!("{DEVICES} / {{ compatible = \"{model}\"; }};"), |tree, _| {
            let config = Config { trust_dma, ..Config::default() };
            Devices::choose(&describe(tree), &config, &mut Fit { smmus, itses: false })
                .may_include_virtio(&describe(tree))
        })
    };
    let virt = "linux,dummy-virt";
    assert!(may(virt, true, false) && may(virt, false, true));
    assert!(!may(virt, false, false) && !may("acme,board", true, true));
}
