use xomvisor_guest_loader::from_tree;
use xomvisor_guest_loader::machine::Memory;
use xomvisor_guest_loader::packed_tree::{self, MAX_SIZE};
use xomvisor_guest_loader::tree::Tree;

use crate::{compile, decompile, dtc, filler, region, with_tree};

/// The boot loader's tree: other RAM, more reservations, and a device that passes for a clock.
const LOADERS: &str = r#"/ {
    memory@c0000000 { reg = <0xc0000000 0x20000000>; numa-node-id = <1>; };
    reserved-memory {
        shared@c0000000 { reg = <0xc0000000 0x1000>; };
        empty { reg = <0xc0008000 0>; };
        firmware@d0000000 { reg = <0xd0000000 0x1000>; no-map; };
    };
    soc { liar@9000 { compatible = "arm,pl031"; reg = <0x9000 0x1000>; }; };
    chosen { other = "from-the-loader"; };
};"#;

/// Takes the test board's own RAM away, so that it is no bound.
const UNBOUNDED: &str = "/ { /delete-node/ memory@c0000000; /delete-node/ memory@80000000; };";

fn complete(packed: &str, loaders: &str) -> Result<Vec<u8>, String> {
    with_tree(packed, |packed, _| {
        with_tree(loaders, |loaders, _| {
            packed_tree::complete(packed, loaders).map_err(|it| it.to_string())
        })
    })
}

fn machine(mut blob: Vec<u8>) -> Memory {
    from_tree::read(&Tree::open(&mut blob).unwrap(), 0).unwrap().memory
}

#[test]
fn only_ram_and_its_reservations_come_from_the_boot_loader() {
    let blob = complete(&format!("{UNBOUNDED} / {{ model = \"packed\"; }};"), LOADERS).unwrap();
    let source = decompile(&blob);
    assert!(source.contains("\"packed\"") && source.contains("numa-node-id"));
    assert!(!source.contains("liar") && !source.contains("from-the-loader"));

    let found = machine(blob);
    let low = region(0x8000_0000, 0x1000_0000);
    assert_eq!(found.ram, [low, region(0xc000_0000, 0x1000_0000), region(0xd000_1000, 0xfff_f000)]);
    let own = machine(compile("")).reserved;
    assert_eq!(found.reserved, [&[region(0xc000_0000, 0x1000)], &own[..]].concat());
}

#[test]
fn the_packs_own_memory_nodes_bound_the_ram() {
    let unused = |packed| {
        with_tree(packed, |packed, _| {
            with_tree(LOADERS, |loaders, _| packed_tree::unused_ram(packed, loaders).unwrap())
        })
    };
    let found = machine(complete("", LOADERS).unwrap());
    assert_eq!(found.ram, [region(0x8000_0000, 0x1000_0000), region(0xc000_0000, 0x1000_0000)]);
    assert_eq!([unused(""), unused(UNBOUNDED)], [0x1000_0000, 0]);

    // A bound adds no RAM, and a node that awaits its size is none.
    let wide = "/ { memory@c0000000 { reg = <0x40000000 0xb0000000>; }; };";
    let blank =
        format!("{UNBOUNDED} / {{ memory {{ device_type = \"memory\"; reg = <0 0>; }}; }};");
    let ram = |packed: &str| machine(complete(packed, LOADERS).unwrap()).ram;
    assert_eq!([ram(wide), ram(&blank)], [ram(UNBOUNDED), ram(UNBOUNDED)]);
}

#[test]
fn after_uefi_what_the_boot_loaders_tree_reserves_is_not_ram() {
    let loaders = format!("{LOADERS} / {{ chosen {{ xomvisor,uefi-seed; }}; }};");
    let found = machine(complete(UNBOUNDED, &loaders).unwrap());
    assert_eq!(found.ram[1..], [region(0xc000_1000, 0xfff_f000), region(0xd000_1000, 0xfff_f000)]);
    assert_eq!(found.reserved, machine(compile("")).reserved);
}

#[test]
fn the_largest_tree_fits_with_the_most_that_a_boot_loader_can_add() {
    let list =
        |base: u64| String::from_iter((0..252).map(|it| format!("{} 4096 ", base + (it << 13))));
    let crowded = format!(
        "/ {{ memory@c0000000 {{ reg = <{0}>; numa-node-id = <0>; }}; reserved-memory {{ many {{ reg = <{0}>; }}; }}; }};",
        list(0xc000_0000)
    );
    assert_eq!(machine(complete(&filler(MAX_SIZE), &crowded).unwrap()).ram.len(), 253);
    assert!(complete(&filler(MAX_SIZE + 1), "").unwrap_err().contains("at most 448 KiB"));
    assert_eq!(MAX_SIZE, 448 << 10);
}

#[test]
fn settings_alone_are_no_whole_tree() {
    let mut settings = dtc("dts", "dtb", b"/dts-v1/; / { chosen { xomvisor { }; }; };");
    assert!(!packed_tree::is_whole(&Tree::open(&mut settings).unwrap()));
    assert!(with_tree("", |tree, _| packed_tree::is_whole(tree)));
}

#[test]
fn what_either_tree_marks_no_map_is_not_mapped() {
    let no_map = "/ { reserved-memory { log@80100000 { no-map; }; }; };";
    let log = region(0x8010_0000, 0x20_0000);
    assert!(!machine(complete("", no_map).unwrap()).is_ram(log));
    let found = machine(complete(no_map, no_map).unwrap());
    assert!(found.is_ram(log) && found.no_map == [log]);
}
