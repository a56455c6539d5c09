//! A pack of the bare-metal guest, started by EDK2. `tests/command/linux/uefi.rs` has the other ways in.

use xomvisor_tests::{EDK2, LINEAR_MAP, Setup, Vm, assert_matches, built, xomvisor};

use super::*;

const RAM: u64 = 0x4000_0000;
const SEED: &[u8; 32] = b"a seed that only firmware knows.";

pub fn packed(settings: &str, board: &str) -> Setup {
    let setup = Setup::bare().native().board(&format!("virtualization=on,acpi=off,{board}"));
    let [pack, config, guest] = [setup.file("pack"), setup.file("config"), built("test/guest.bin")];
    let node = format!(
        "/ {{ chosen {{ xomvisor {{ compatible = \"xomvisor,config\"; {settings} }}; }}; }};"
    );
    std::fs::write(&config, node).unwrap();
    let [out, config, guest] = [&pack, &config, &guest].map(|path| path.to_str().unwrap());
    assert_eq!(xomvisor(&["pack", "-o", out, "--kernel", guest, "--config", config]).0, 0);
    setup.with(|machine| {
        (machine.kernel, machine.memory) = (pack, 256);
        machine.cpu += ",lpa2=off";
        machine.add(["-bios", EDK2, "-device", "virtio-rng-pci"]);
    })
}

#[test]
fn the_guest_is_protected_and_firmwares_runtime_memory_is_out_of_its_reach() {
    let mut guest = Bare::locked(packed("", "dtb-randomness=off"));
    assert_matches(guest.log(), "entropy from UEFI and RNDR\n");
    guest.on_each_cpu(|guest| {
        assert_eq!(guest.call("load", &[symbol("setter")]).fault().esr, READ_DENIED);
    });
    assert!(!guest_tree(&guest).contains("xomvisor,uefi"));

    let (banks, ram) = (regions_of(&guest, "memory"), guest.read_physical(RAM, 256 << 20));
    let is_ram =
        |address| banks.iter().any(|(start, size)| (*start..start + size).contains(&address));
    // The guest has a table of its own, of a later revision than this firmware's.
    let tables: Vec<_> =
        memchr::memmem::find_iter(&ram, b"RUNTSERV\x46").map(|at| RAM + at as u64).collect();
    assert!(!tables.is_empty(), "firmware has its table of runtime services");
    for table in tables {
        assert!(!is_ram(table));
        assert_eq!(guest.call("load", &[LINEAR_MAP + table]).fault().esr, READ_DENIED);
    }
    // The control: the last word of each bank, next to firmware's.
    assert!(!banks.is_empty());
    for (start, size) in banks {
        guest.load(LINEAR_MAP + start + size - 8);
    }
}

#[test]
fn firmwares_copies_of_the_seed_are_wiped() {
    for (settings, are_left) in [("", false), ("free-memory = \"keep\";", true)] {
        // QEMU would replace an `rng-seed`.
        let seed =
            format!("/ {{ chosen {{ kaslr-seed = {}; }}; }};", xomvisor::qemu::tree::bytes(SEED));
        let setup = packed(settings, "dtb-randomness=off").edit_tree(|source| source + &seed);
        let guest = Bare::boot(setup);
        assert_matches(guest.log(), "entropy from the device tree and UEFI");
        let ram = guest.read_physical(RAM, 256 << 20);
        assert_eq!(memchr::memmem::find(&ram, SEED).is_some(), are_left);
    }
}

#[test]
fn without_el2_it_says_so_and_firmware_goes_on() {
    let mut machine = Vm::start(packed("", "virtualization=off"));
    machine.expect(r"\[xomvisor\] error: .*not started at EL2");
    machine.expect("UEFI Interactive Shell");
}

/// A loader of PE files needs only the header's first two bytes, and the pointer at its end. systemd's stub
/// copies none of that page.
#[test]
fn a_pack_is_found_without_its_image_header() {
    Bare::locked(packed("", "dtb-randomness=off").edit_kernel(|file| file[2..60].fill(0)));
}

/// There are some 500 places, so three boots agree by chance once in 250,000 runs.
#[test]
fn the_kernel_gets_a_random_place_in_ram() {
    let place = |arguments: &str| {
        let setup = packed("free-memory = \"keep\";", "dtb-randomness=off");
        let guest = Bare::boot(
            setup.with(|machine| (machine.memory, machine.append) = (1024, arguments.into())),
        );
        guest.summary_address("kernel at")
    };
    let first = place("");
    assert!((0..2).any(|_| place("") != first));
    assert_eq!(place("nokaslr"), place("nokaslr"), "the control");
}

#[test]
fn ram_keeps_its_numa_nodes() {
    let guest = Bare::boot(packed("", "dtb-randomness=off").with(|machine| {
        for node in 0..2 {
            machine.add(["-object".into(), format!("memory-backend-ram,id=m{node},size=128M")]);
            machine.add(["-numa".into(), format!("node,memdev=m{node},cpus={node}")]);
        }
    }));
    for (start, node) in [("40000000", 0), ("48000000", 1)] {
        assert_matches(
            &guest_tree(&guest),
            &format!(r"memory@{start} \{{[^}}]*numa-node-id = <0x0{node}>"),
        );
    }
}
