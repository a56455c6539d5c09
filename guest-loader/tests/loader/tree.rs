use std::sync::LazyLock;

use proptest::prelude::*;
use xomvisor_guest_loader::Size;
use xomvisor_guest_loader::boot_files::BootFiles;
use xomvisor_guest_loader::config::Config;
use xomvisor_guest_loader::devices::Devices;
use xomvisor_guest_loader::from_tree;
use xomvisor_guest_loader::guest_tree::{self, Edits};
use xomvisor_guest_loader::keys::Entropy;
use xomvisor_guest_loader::tree::{self, Error, MAX_DEPTH, MAX_NAME, MAX_SIZE, Tree};

use crate::{compile, decompile, filler, put, region, with_tree};

static PLAIN: LazyLock<Vec<u8>> = LazyLock::new(|| compile(""));

/// A page of the bus that [`guest_tree`] takes to be out of the guest's reach.
const HIDDEN_PAGE: u64 = 0x100f_0000;

/// Does all that boot does with a tree, and returns the guest's.
pub fn guest_tree(mut blob: Vec<u8>) -> Option<Vec<u8>> {
    let tree = Tree::open(&mut blob).ok()?;
    let root = tree.root();
    let chosen = root.child("chosen");
    let _ = (from_tree::read(&tree, 0), Config::read(&root, chosen.as_ref()));
    let machine = &from_tree::read_devices(&tree).ok()?;
    let devices = &crate::choose(&tree);
    devices.grants(machine).for_each(drop);
    let mut pool = Entropy::default();
    pool.add_seeds(chosen.as_ref()?);
    let edits = Edits {
        news: Default::default(),
        files: BootFiles::read(chosen.as_ref()).ok()?,
        seeds: pool.derive().ok().map(|(_, seeds)| seeds),
        machine,
        devices,
        hypervisor: &[region(0x8fc0_0000, 0x1a_0000)],
        is_hidden: &|address| address >> 12 == HIDDEN_PAGE >> 12,
    };
    let mut out = vec![0; guest_tree::size_bound(&tree, &edits)];
    let size = guest_tree::write(&tree, &edits, &mut out).unwrap();
    assert_eq!(guest_tree::write(&tree, &edits, &mut vec![0; size - 1]), Err(Error::NoRoom));
    assert_eq!(guest_tree::write(&tree, &edits, &mut out[..size]), Ok(size));
    out.truncate(size);
    Some(out)
}

fn find(blob: &[u8], bytes: &[u8]) -> usize {
    blob.windows(bytes.len()).position(|window| window == bytes).unwrap()
}

fn flaw(mut blob: Vec<u8>) -> Result<(), Error> {
    let tree = Tree::open(&mut blob).unwrap();
    assert!(
        from_tree::find_uart::find(&tree).is_some(),
        "there is still a console to report it on"
    );
    tree.check()
}

#[test]
fn the_guests_tree_differs_only_in_what_is_the_hypervisors_business() {
    let source = decompile(
        &guest_tree(compile("/ { chosen { xomvisor { test-keys = <1>; }; }; };")).unwrap(),
    );
    let seeds: String = source.lines().filter(|line| line.contains("-seed")).collect();
    assert!(
        seeds.contains("rng-seed")
            && seeds.contains("kaslr-seed")
            && !seeds.contains("0x4050607")
            && !seeds.contains("0xa0a1a2a3")
    );
    let expected = compile(&format!(
        r#"/delete-node/ &kernel; /delete-node/ &initrd; &psci {{ method = "hvc"; }};
        / {{ chosen {{ bootargs = "from-module"; linux,initrd-start = <0 0x89000000>; linux,initrd-end = <0 0x89001234>; xomvisor,not-in-force; {seeds} }};
             reserved-memory {{ xomvisor@8fc00000 {{ reg = <0x8fc00000 0x1a0000>; no-map; }}; }}; }};"#
    ));
    let sorted = |source: &str| {
        let mut lines: Vec<_> = source.lines().map(str::to_owned).collect();
        lines.sort();
        lines
    };
    assert_eq!(sorted(&source), sorted(&decompile(&expected)));
}

#[test]
fn a_tree_without_reserved_memory_gains_it() {
    let source = decompile(&guest_tree(compile("/ { /delete-node/ reserved-memory; };")).unwrap())
        .replace(['\t', '\n'], "");
    assert!(source.ends_with("reserved-memory {#address-cells = <0x01>;#size-cells = <0x01>;ranges;xomvisor@8fc00000 {reg = <0x8fc00000 0x1a0000>;no-map;};};};"));
    assert_eq!(source.matches("reserved-memory").count(), 1);
}

#[test]
fn the_reservation_has_the_cells_of_its_parent() {
    let wide = compile("/ { reserved-memory { #address-cells = <2>; #size-cells = <2>; }; };");
    assert!(decompile(&guest_tree(wide).unwrap()).contains("<0x00 0x8fc00000 0x00 0x1a0000>"));
}

#[test]
fn a_name_that_many_nodes_use_is_stored_once() {
    let nodes: String = (0..500).map(|index| format!("n{index} {{ a-common-name; }};")).collect();
    let tree = guest_tree(compile(&format!("/ {{ {nodes} }};"))).unwrap();
    assert_eq!(tree.windows(13).filter(|window| window == b"a-common-name").count(), 1);
}

#[test]
fn a_tree_without_chosen_gains_it_with_room_for_any_command_line() {
    let bootargs = [&[b'x'; 9000][..], &[0]].concat();
    let edits = Edits {
        news: Default::default(),
        files: BootFiles { kernel: region(0, 1), initrd: None, bootargs: Some(&bootargs) },
        seeds: None,
        machine: &Default::default(),
        devices: &Devices::default(),
        is_hidden: &|_| false,
        hypervisor: &[],
    };
    let mut blob = compile("/ { /delete-node/ chosen; };");
    let (size, tree) = (blob.len(), Tree::open(&mut blob).unwrap());
    let mut out = vec![0; guest_tree::size_bound(&tree, &edits)];
    assert_eq!((tree.content_size(), out.len()), (size, size + 4096 + 9001));
    guest_tree::write(&tree, &edits, &mut out).unwrap();
    let source = decompile(&out);
    assert_eq!(source.matches("chosen {").count(), 1);
    assert!(source.contains(&format!("\n\tchosen {{\n\t\tbootargs = \"{}\";", "x".repeat(9000))));
}

#[test]
fn nop_tokens_are_as_good_as_absent() {
    let mut blob = compile("&soc { gone = \"abc\"; serial@1000 { x { }; }; };");
    let (property, node) = (find(&blob, b"abc\0") - 12, find(&blob, b"\x01x\0\0\0") - 3);
    put(&mut blob, property, &[0, 0, 0, 4].repeat(4));
    put(&mut blob, node, &[0, 0, 0, 4].repeat(3));
    assert_eq!(decompile(&guest_tree(blob).unwrap()), decompile(&guest_tree(compile("")).unwrap()));
}

#[test]
fn each_limit_is_exact_and_can_be_reported() {
    let nested = |depth: usize| {
        compile(&format!(
            "/ {{ aliases {{ {} {} }}; }};",
            "n {".repeat(depth - 2),
            "};".repeat(depth - 2)
        ))
    };
    assert_eq!(
        [MAX_DEPTH, MAX_DEPTH + 1, 500].map(|depth| flaw(nested(depth))),
        [Ok(()), Err(Error::TooDeep), Err(Error::TooDeep)]
    );
    for form in ["/ { aliases { N; }; };", "/ { aliases { N { a { }; }; }; };"] {
        let named = |length| flaw(compile(&form.replace('N', &"n".repeat(length))));
        assert!(named(MAX_NAME).is_ok() && matches!(named(MAX_NAME + 1), Err(Error::BadName(_))));
    }
    let mut nameless = compile("/ { aliases { gone; }; };");
    let name = find(&nameless, b"gone");
    nameless[name] = 0;
    assert!(matches!(flaw(nameless), Err(Error::BadName(_))));
    let mut newest = compile("");
    put(&mut newest, 24, &17_u32.to_be_bytes());
    assert_eq!(flaw(newest), Ok(()), "it needs a reader of version 17");
    let padded = |size: usize| {
        let mut blob = compile("");
        blob.resize(size, 0);
        put(&mut blob, 4, &(size as u32).to_be_bytes());
        flaw(blob)
    };
    assert_eq!(padded(2 * MAX_SIZE), Ok(()), "padding does not count");
    let holding = |size: usize| flaw(compile(&filler(size)));
    assert_eq!(
        [holding(MAX_SIZE), holding(MAX_SIZE + 1)],
        [Ok(()), Err(Error::TooLarge(Size(MAX_SIZE as u64 + 1)))]
    );
    assert!(
        Error::TooLarge(Size((2 << 20) + 1)).to_string().contains("2.0 MiB (2097153 bytes) but")
    );
    let readable = |size: u32| tree::total_size(&[&PLAIN[..4], &size.to_be_bytes()].concat());
    assert_eq!([256 << 20, (256 << 20) + 1].map(readable), [Ok(256 << 20), Err(Error::NotATree)]);
}

#[test]
fn a_damaged_header_or_structure_does_not_open() {
    let field = |offset: usize| u32::from_be_bytes(PLAIN[offset..][..4].try_into().unwrap());
    let (structure, end) = (field(8) as usize, (field(8) + field(36)) as usize);
    for (offset, value, error) in [
        (0, 0, Error::NotATree),
        (4, 39, Error::NotATree),
        (20, 16, Error::NotATree),
        (24, 18, Error::NotATree),
        (4, field(4) + 4, Error::Damaged(4)),
        (16, u32::MAX, Error::Damaged(16)),
        (8, field(8) - 4, Error::Damaged(8)),
        (36, field(36) + 4, Error::Damaged(8)),
        (32, field(32) + 1, Error::Damaged(8)),
        (structure, 2, Error::Damaged(structure)),
        (structure + 4, 0x6100_0000, Error::Damaged(structure)),
        (structure + 12, u32::MAX, Error::Damaged(structure + 8)),
        (structure + 16, u32::MAX, Error::Damaged(structure + 8)),
        (end - 8, 9, Error::Damaged(end - 8)),
        (end - 4, 2, Error::Damaged(end - 4)),
    ] {
        let mut blob = PLAIN.clone();
        put(&mut blob, offset, &value.to_be_bytes());
        assert_eq!(Tree::open(&mut blob).err(), Some(error), "{offset}");
    }
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(4000))]

    #[test]
    fn no_damage_causes_a_panic_or_a_bad_guest_tree(edits in prop::collection::vec((any::<prop::sample::Index>(), prop_oneof![0..10u8, any::<u8>()]), 1..5)) {
        let mut blob = PLAIN.clone();
        edits.into_iter().for_each(|(at, byte)| *at.get_mut(&mut blob) = byte);
        if let Some(mut out) = guest_tree(blob) {
            prop_assert_eq!(Tree::open(&mut out).and_then(|tree| tree.check()), Ok(()));
        }
    }
}

#[test]
fn a_node_is_called_by_its_whole_name_with_or_without_its_address() {
    with_tree("/ { reg = <1 2>; };", |tree, _| {
        let root = tree.root();
        let node = root.children().find(|node| node.name() == "memory@c0000000").unwrap();
        let names = ["memory", "memory@c0000000", "mem", "memory@c"];
        assert_eq!(names.map(|name| node.is_called(name)), [true, true, false, false]);
        // The root has no parent, so its own cells apply to it.
        assert_eq!(root.reg().next(), Some(crate::region(1, 2)));
    });
}
