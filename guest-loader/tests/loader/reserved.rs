use xomvisor_guest_loader::from_tree;
use xomvisor_guest_loader::reserved::Reserved;

use crate::devices::DEVICES;
use crate::{choose, describe, region, with_tree};

const REGIONS: &str = r#"/ { reserved-memory {
    firmware: firmware@80000800 { reg = <0x80000800 0x1000>; no-map; };
    vram: vram@10080000 { reg = <0x10100000 0x1000>; no-map; };
    old@80400000 { reg = <0x80400000 0x1000>; no-map; status = "disabled"; };
}; };"#;

const FIRMWARE: u64 = 0x8000_0800;
const VRAM: u64 = 0x1010_0000;

/// The starts of the shared regions, and of the withheld ones.
fn sorted(changes: &str) -> [Vec<u64>; 2] {
    with_tree(&format!("{DEVICES}{REGIONS}{changes}"), |tree, _| {
        let devices = choose(tree);
        let Reserved { shared, withheld } = Reserved::sort(&describe(tree), &devices);
        [shared, withheld].map(|regions| regions.iter().map(|region| region.start()).collect())
    })
}

#[test]
fn no_map_memory_is_withheld_unless_a_device_of_the_guests_refers_to_it() {
    for unused in [
        "",
        "&its { memory-region = <&vram>; };",
        "&usb { memory-region = <&vram>; status = \"disabled\"; };",
        "&usb { reg = <0x100000 0>, <0x100000 0x1001>; };",
        "&firmware { memory-region = <&vram>; };",
        "/ { memory@80000800 { device_type = \"memory\"; reg = <0x80000800 0x10>; }; };",
    ] {
        assert_eq!(sorted(unused), [vec![], vec![FIRMWARE, VRAM]], "{unused}");
    }
    for used in [
        "&usb { memory-region = <&its>, <&vram>; };",
        "&usb { reg = <0x100000 0x1000>; };",
        "&psci { shmem = <&vram>; };",
        "&vram { compatible = \"ramoops\"; };",
        "&vram { /delete-property/ no-map; }; &usb { memory-region = <&vram>; };",
    ] {
        assert_eq!(sorted(used), [vec![VRAM], vec![FIRMWARE]], "{used}");
    }
}

#[test]
fn the_hypervisors_view_of_ram_has_no_page_that_no_map_memory_touches() {
    let machine = with_tree(REGIONS, |tree, _| from_tree::read_memory(tree).unwrap());
    let rest = region(0xc000_0000, 0x1000_0000);
    assert_eq!(machine.ram_without(&machine.no_map), [region(0x8000_2000, 0xfff_e000), rest]);
    assert_eq!(machine.ram_without(&[region(0xc000_0800, 0)]), machine.ram);
}
