use xomvisor_guest_loader::from_tree;
use xomvisor_guest_loader::layout::Layout;
use xomvisor_guest_loader::machine::{self, MAX_REGIONS, Memory};
use xomvisor_guest_loader::tree::Tree;
use xomvisor_guest_loader::uefi_tree::{self, Facts};

use crate::tree::guest_tree;
use crate::{decompile, region, with_tree};

fn ucs2(text: &str) -> Vec<u8> {
    text.encode_utf16().flat_map(u16::to_le_bytes).collect()
}

fn copy(changes: &str, facts: Facts) -> Vec<u8> {
    with_tree(changes, |tree, _| {
        let mut out = vec![0; tree.content_size() + uefi_tree::GROWTH];
        let size = uefi_tree::write_tree(tree, facts, &mut out).unwrap();
        out[..size].to_vec()
    })
}

fn machine(mut blob: Vec<u8>) -> Result<Memory, machine::Error> {
    Ok(from_tree::read(&Tree::open(&mut blob).unwrap(), 0)?.memory)
}

#[test]
fn load_options_are_a_command_line_only_if_someone_has_written_one() {
    for (options, line) in [
        ("quiet a=b\0junk", Some("quiet a=b\0")),
        (r"fs0:\PACK.EFI quiet", Some("quiet\0")),
        ("init=/a.efi b", Some("init=/a.efi b\0")),
        ("BOOT_IMAGE=/pack quiet\n", Some("BOOT_IMAGE=/pack quiet\0")),
        ("BOOT_IMAGE=/pack initrd=initrd", None),
        ("pack.efi", None),
        (" ", None),
        ("", None),
        ("root=LABEL=caf\u{e9}", Some("root=LABEL=caf\u{e9}\0")),
        ("\u{ac4e}\u{8108}quiet", None),
        ("a\u{1}", None),
    ] {
        assert_eq!(uefi_tree::command_line(&ucs2(options)).as_deref(), line, "{options}");
    }
}

#[test]
fn ram_is_what_uefi_has_freed_and_not_what_the_tree_says() {
    let ram = vec![region(0x9000, 0x1000), region(0x1000, 0x3000), region(0x4000, 0x1000)];
    let found = machine(copy("", Facts { ram, ..Facts::default() })).unwrap();
    assert_eq!(found.ram, [region(0x1000, 0x4000), region(0x9000, 0x1000)]);
    assert_eq!(
        found.reserved,
        with_tree("", |tree, _| from_tree::read_memory(tree).unwrap().reserved)
    );
}

#[test]
fn the_most_that_uefi_can_say_fits_and_too_many_banks_are_refused() {
    let ram = (0..10 * MAX_REGIONS as u64).map(|bank| region(bank << 13, 0x1000)).collect();
    let (bootargs, initrd) =
        (uefi_tree::command_line(&ucs2(&"x".repeat(9000))), Some(region(1, 1)));
    assert_eq!(bootargs.as_ref().unwrap().len(), 4097, "so that it is refused, and not cut");
    let facts = Facts {
        ram,
        bootargs,
        initrd,
        seed: &[7; 32],
        place: Some(1),
        secure_boot: true,
        clock_base: Some(1),
        event_log: None,
        record: None,
    };
    let widest = "/ { #address-cells = <4>; #size-cells = <4>; /delete-node/ chosen;
        memory@80000000 { reg = <0 0 0 0 0 0 1 0>; numa-node-id = <0>; }; };";
    let blob = copy(widest, facts);
    assert_eq!(machine(blob), Err(machine::Error::TooManyRegions));
}

#[test]
fn chosen_gains_what_uefi_gives_and_the_guest_learns_nothing_of_uefi() {
    let old = "/ { chosen { linux,initrd-start = <1>; linux,uefi-system-table = <1>; xomvisor,uefi-secure-boot; }; };";
    let plain = decompile(&copy(old, Facts::default()));
    for kept in ["from-chosen", "linux,initrd-start = <0x01>", "rng-seed", "module@", "uefi-seed;"]
    {
        assert!(plain.contains(kept), "{kept}");
    }
    assert!(!plain.contains("secure-boot"));

    let (bootargs, initrd) = (Some("new\0".into()), Some(region(0x20, 0x10)));
    let blob = copy(
        old,
        Facts {
            ram: vec![],
            bootargs,
            initrd,
            seed: &[1, 2],
            place: Some(5),
            secure_boot: true,
            clock_base: Some(1),
            event_log: None,
            record: None,
        },
    );
    let source = decompile(&blob);
    for new in [
        "\"new\"",
        "initrd-end = <0x00 0x30>",
        "uefi-seed = [01 02]",
        "uefi-place = <0x00 0x05>",
        "uefi-secure-boot;",
    ] {
        assert!(source.contains(new), "{new}");
    }
    assert!(!source.contains("from-chosen") && !source.contains("initrd-start = <0x01>"));
    assert!(!decompile(&guest_tree(blob).unwrap()).contains("uefi"));
}

#[test]
fn free_memory_is_every_byte_that_is_neither_claimed_nor_in_a_reserved_page() {
    let machine = Memory {
        ram: vec![region(0, 0x9000)],
        reserved: vec![region(0x1800, 8)],
        ..Memory::default()
    };
    let mut layout = Layout::new(&machine);
    layout.claim("", region(0x4001, 2)).unwrap();
    assert_eq!(layout.free(), [region(0, 0x1000), region(0x2000, 0x2001), region(0x4003, 0x4ffd)]);
}

#[test]
fn no_bank_is_cut_or_moved_to_fit_the_cells_of_the_tree() {
    const GIB: u64 = 1 << 30;
    let ram_with = |address_cells: u32, size_cells: u32| {
        let changes =
            format!("/ {{ #address-cells = <{address_cells}>; #size-cells = <{size_cells}>; }};");
        let ram = vec![region(GIB, 8 * GIB), region(16 * GIB, GIB)];
        let blob = copy(&changes, Facts { ram, ..Facts::default() });
        (decompile(&blob).matches("\"memory\"").count(), machine(blob).unwrap().ram)
    };
    let all = vec![region(GIB, 8 * GIB), region(16 * GIB, GIB)];
    assert_eq!([ram_with(2, 2), ram_with(2, 1)], [(2, all.clone()), (5, all)]);
    assert_eq!(ram_with(1, 1), (2, vec![region(GIB, 3 * GIB)]));
}

#[test]
fn ram_keeps_its_numa_node() {
    let changes = "/ { memory@80000000 { numa-node-id = <0>; }; memory@c0000000 { numa-node-id = <1>; };
        memory@e0000000 { numa-node-id = <2>; }; other { reg = <0xe0000000 0x1000>; numa-node-id = <3>; }; };";
    let ram = vec![
        region(0x8000_1000, 0x1000),
        region(0x8f00_0000, 0x3200_0000),
        region(0xe000_0000, 0x1000),
    ];
    let mut blob = copy(changes, Facts { ram, ..Facts::default() });
    let tree = Tree::open(&mut blob).unwrap();
    let root = tree.root();
    let banks = root.children().filter(|node| node.is_called("memory"));
    let mut banks =
        Vec::from_iter(banks.map(|node| (node.reg().next().unwrap(), node.number("numa-node-id"))));
    banks.sort_by_key(|(bank, _)| bank.start());
    let expected = [
        (region(0x8000_1000, 0x1000), Some(0)),
        (region(0x8f00_0000, 0x100_0000), Some(0)),
        (region(0x9000_0000, 0x3000_0000), None),
        (region(0xc000_0000, 0x100_0000), Some(1)),
        (region(0xe000_0000, 0x1000), None),
    ];
    assert_eq!(banks, expected);
}

#[test]
fn the_tree_cannot_add_to_uefis_ram_or_move_it() {
    let facts = || Facts { ram: vec![region(0x9000, 0x1000)], ..Facts::default() };
    let posing = "/ { chosen { device_type = \"memory\"; reg = <0x1000 0x1000>; }; };";
    assert_eq!(machine(copy(posing, facts())).unwrap().ram, facts().ram);
    for cells in ["#address-cells", "#size-cells"] {
        let mut blob = copy(&format!("/ {{ {cells} = <0>; }};"), facts());
        let found = from_tree::read_memory(&Tree::open(&mut blob).unwrap());
        assert_eq!(found, Err(machine::Error::NoRam), "{cells}");
    }
}

#[test]
fn no_more_than_256_ranges_have_a_numa_node() {
    let has_numa = |others: u64| {
        let list = String::from_iter((0..others).map(|index| format!("{} 4096 ", index << 13)));
        let changes = format!(
            "/ {{ memory@c0000000 {{ reg = <{list}>; numa-node-id = <0>; }};
            memory@80000000 {{ reg = <0x80000000 0x1000>; numa-node-id = <1>; }}; }};"
        );
        let facts = Facts { ram: vec![region(0x8000_0000, 0x1000)], ..Facts::default() };
        decompile(&copy(&changes, facts)).contains("numa-node-id")
    };
    assert_eq!([255, 256].map(has_numa), [true, false]);
}
