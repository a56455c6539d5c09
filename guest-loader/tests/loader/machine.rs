use xomvisor_guest_loader::boot_files::{self, BootFiles};
use xomvisor_guest_loader::from_tree;
use xomvisor_guest_loader::machine::{Error, MAX_CPUS, MAX_REGIONS, Machine};
use xomvisor_memory::Region;

use crate::logged::lines_with;
use crate::{region, with_tree};

fn read(changes: &str) -> Result<Machine, Error> {
    with_tree(changes, |tree, _| from_tree::read(tree, 0x100))
}

type Files = (Region, Option<Region>, Vec<u8>);

fn files(changes: &str) -> Result<Files, boot_files::Error> {
    with_tree(changes, |_, chosen| {
        BootFiles::read(chosen)
            .map(|found| (found.kernel, found.initrd, found.bootargs.unwrap().to_vec()))
    })
}

#[test]
fn banks_are_joined_and_the_boot_cpu_comes_first() {
    let machine = read("").unwrap();
    assert_eq!(
        machine.memory.ram,
        [region(0x8000_0000, 0x1000_0000), region(0xc000_0000, 0x1000_0000)]
    );
    assert_eq!(
        machine.memory.reserved,
        [region(0x8000_0000, 0x1000), region(0x8010_0000, 0x20_0000)]
    );
    assert_eq!((machine.memory.ram_size(), machine.cpus), (0x2000_0000, vec![0x100, 0, 1]));
    assert_eq!(read("/ { flash@0 { reg = <0 0x1000>; }; };").unwrap().memory, machine.memory);
    let ragged = read(
        "/ { memory@c0000000 { reg = <0xc0000800 0x2000>, <0xd0000001 0x1000>, <0x81000000 0x1000>; }; };",
    );
    assert_eq!(
        ragged.unwrap().memory.ram,
        [region(0x8000_0000, 0x1000_0000), region(0xc000_1000, 0x1000)]
    );
}

#[test]
fn a_machine_that_cannot_be_protected_is_refused() {
    let banks = |count| {
        format!(
            "/ {{ memory@c0000000 {{ reg = <{}>; }}; }};",
            "0xc0000000 0x1000 ".repeat(count - 2)
        )
    };
    assert!(read(&banks(MAX_REGIONS)).is_ok());
    for (changes, error) in [
        (&*banks(MAX_REGIONS + 1), Error::TooManyRegions),
        ("/ { cpus { /delete-node/ cpu@100; }; };", Error::NoBootCpu(0x100)),
        ("/ { cpus { cpu@1 { enable-method = \"spin-table\"; }; }; };", Error::EnableMethod),
        ("&psci { method = \"hvc\"; };", Error::NoPsci),
        ("&psci { compatible = \"arm,psci\"; };", Error::NoPsci),
        ("/ { /delete-node/ memory@c0000000; /delete-node/ memory@80000000; };", Error::NoRam),
    ] {
        assert_eq!(read(changes), Err(error));
    }
}

#[test]
fn the_guests_files_come_from_module_nodes_or_else_linuxs_properties() {
    let kernel = region(0x8800_0000, 0x7000);
    assert_eq!(
        files(""),
        Ok((kernel, Some(region(0x8900_0000, 0x1234)), b"from-module\0".to_vec()))
    );
    let plain = "/delete-node/ &initrd; &kernel { /delete-property/ bootargs; reg = <0 0x88000000 0 0x7000>; };";
    assert_eq!(files(plain), Ok((kernel, None, b"from-chosen\0".to_vec())));
    let initrd = |end| {
        files(&format!(
            "{plain} / {{ chosen {{ linux,initrd-start = <0 8>; linux,initrd-end = <{end}>; }}; }};"
        ))
        .map(|found| found.1)
    };
    assert_eq!(
        [initrd(24), initrd(8), initrd(7)],
        [Ok(Some(region(8, 16))), Ok(None), Err(boot_files::Error::BadInitrd)]
    );
}

#[test]
fn a_bad_list_of_files_is_refused() {
    for (changes, error) in [
        ("/delete-node/ &kernel;", boot_files::Error::NoKernel),
        ("/ { /delete-node/ chosen; };", boot_files::Error::NoKernel),
        (
            "&initrd { compatible = \"multiboot,kernel\"; };",
            boot_files::Error::Duplicate("multiboot,kernel"),
        ),
        ("&initrd { reg = <1 2 3>; };", boot_files::Error::BadReg("multiboot,ramdisk")),
        (
            "&kernel { reg = <0xffffffff 0xffffffff 0 2>; };",
            boot_files::Error::BadReg("multiboot,kernel"),
        ),
    ] {
        assert_eq!(files(changes), Err(error));
    }
}

#[test]
fn chosen_completes_a_pack_and_may_not_repeat_it() {
    let complete = |changes: &str, initrd| {
        with_tree(changes, |_, chosen| {
            let pack = BootFiles { kernel: region(8, 8), initrd, bootargs: Some(b"from-pack\0") };
            let all = pack.complete(chosen).map_err(|error| error.to_string())?;
            Ok::<Files, String>((all.kernel, all.initrd, all.bootargs.unwrap().to_vec()))
        })
    };
    let files = |initrd, bootargs: &[u8]| Ok((region(8, 8), initrd, bootargs.to_vec()));
    let (own, no_kernel) = (Some(region(16, 8)), "/delete-node/ &kernel;");
    assert_eq!(complete("/ { /delete-node/ chosen; };", own), files(own, b"from-pack\0"));
    assert_eq!(
        complete(no_kernel, None),
        files(Some(region(0x8900_0000, 0x1234)), b"from-chosen\0")
    );
    let bare =
        format!("{no_kernel} /delete-node/ &initrd; / {{ chosen {{ bootargs = \"\"; }}; }};");
    assert_eq!(complete(&bare, own), files(own, b"from-pack\0"));
    assert!(complete("", None).unwrap_err().contains("have a kernel"));
    assert_eq!(complete(no_kernel, own), files(own, b"from-chosen\0"));
    let warnings = |changes| lines_with("initrd is ignored", || complete(changes, own)).len();
    assert_eq!([no_kernel, &bare].map(warnings), [1, 0]);
}

#[test]
fn an_argument_is_a_whole_word_for_the_kernel() {
    let has = |line: &'static str| {
        let modules =
            BootFiles { kernel: region(0, 1), initrd: None, bootargs: Some(line.as_bytes()) };
        modules.has_argument("arm64.nompam")
    };
    let lines = ["arm64.nompam\0", "a\tarm64.nompam b\0", "arm64.nompamx\0", "a -- arm64.nompam\0"];
    assert_eq!(lines.map(has), [true, true, false, false]);
}

#[test]
fn the_cpus_that_fit_are_taken_whatever_their_affinities_and_the_boot_cpu_is_one() {
    let affinity = |number: u64| number << 16;
    let node = |n| format!("cpu@{n}0 {{ device_type = \"cpu\"; reg = <{}>; }};", affinity(n));
    let twice = "cpu@f { device_type = \"cpu\"; reg = <1>; };";
    let many = format!("/ {{ cpus {{ {twice} {} }}; }};", (11..700).map(node).collect::<String>());
    let cpus = with_tree(&many, |tree, _| from_tree::read(tree, affinity(699)).unwrap().cpus);
    assert_eq!(
        (cpus.len(), &cpus[..5]),
        (MAX_CPUS, &[affinity(699), 0, 1, 0x100, affinity(11)][..])
    );
    let warnings =
        |changes| lines_with("stay off", || with_tree(changes, |tree, _| from_tree::read(tree, 0)));
    assert_eq!(warnings(&many), ["180 CPU(s) stay off, since xomvisor starts at most 512"]);
    assert!(warnings("").is_empty());
}

#[test]
fn under_secure_boot_a_packs_command_line_stays() {
    let line = |secure: &str, bootargs| {
        let changes = format!("/delete-node/ &kernel; / {{ chosen {{ {secure} }}; }};");
        with_tree(&changes, |_, chosen| {
            let pack = BootFiles { kernel: region(8, 8), initrd: None, bootargs };
            pack.complete(chosen).unwrap().bootargs.unwrap().to_vec()
        })
    };
    let (secure, own) = ("xomvisor,uefi-secure-boot;", Some(&b"from-pack\0"[..]));
    assert_eq!(line(secure, own), b"from-pack\0");
    assert_eq!([line("", own), line(secure, None)], [b"from-chosen\0"; 2]);
}

#[test]
fn the_parts_that_only_the_boot_loader_has_are_named() {
    let lacking = |changes: &str, initrd, bootargs| {
        with_tree(changes, |_, chosen| {
            let pack = BootFiles { kernel: region(8, 8), initrd, bootargs };
            Vec::from_iter(pack.lacking(chosen.unwrap()))
        })
    };
    let (initrd, line) = (Some(region(16, 8)), Some(&b"from-pack\0"[..]));
    assert_eq!(lacking("", None, None), ["initrd", "command line"]);
    assert_eq!(lacking("", initrd, None), ["command line"]);
    assert_eq!(lacking("", None, line), ["initrd"]);
    let bare = "/delete-node/ &initrd; / { chosen { bootargs = \"\"; }; };";
    assert!(lacking(bare, None, None).is_empty());
}
