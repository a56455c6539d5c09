//! What a scan of all RAM, from outside the machine, can find.

use xomvisor_tests::{Linux, Setup, Vm, has_keys, key_halves, occurrences};

const RAM: u64 = 0x4000_0000;
const RAM_MIB: u64 = 256;
/// Where QEMU puts the tree for xomvisor.
const TREE: u64 = 0x4fe0_0000;

fn setup() -> Setup {
    Setup::linux().without_test_key().with(|machine| machine.memory = RAM_MIB)
}

fn dump(vm: &Vm) -> Vec<u8> {
    vm.read_physical(RAM, RAM_MIB << 20)
}

fn seeds(tree: &[u8]) -> Vec<u64> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, tree).unwrap();
    let source = xomvisor::qemu::tree::decompile(file.path()).unwrap();
    let cells = source
        .lines()
        .filter(|line| line.contains("-seed = <"))
        .flat_map(|line| line.split("0x").skip(1));
    let bytes: Vec<u8> = cells
        .flat_map(|cell| {
            u32::from_str_radix(cell.trim_end_matches([' ', '>', ';']), 16).unwrap().to_be_bytes()
        })
        .collect();
    bytes.as_chunks().0.iter().copied().map(u64::from_le_bytes).collect()
}

#[test]
fn no_key_or_seed_is_anywhere_in_ram_and_a_planted_key_is_found() {
    let vm = Vm::start(setup().with(|machine| machine.add(["-S"])));
    let seeds = seeds(&vm.read_physical(TREE, 1 << 20));
    let at_reset = dump(&vm);
    assert!(
        seeds.len() == 5 && seeds.iter().all(|seed| occurrences(&at_reset, *seed) == 1),
        "the scan finds a seed that is there"
    );
    vm.monitor("cont");

    let mut linux = Linux::attach(vm);
    linux.run("./user-keys && echo 0 > /sys/devices/system/cpu/cpu1/online && echo 1 > /sys/devices/system/cpu/cpu1/online");
    let (keys, ram) = (key_halves(&linux), dump(&linux));
    for secret in keys.iter().chain(&seeds) {
        assert_eq!(occurrences(&ram, *secret), 0);
    }
    assert!(keys.iter().all(|half| !linux.log().contains(&format!("{half:x}"))));

    let escapes: String =
        keys[1].to_le_bytes().iter().map(|byte| format!("\\x{byte:02x}")).collect();
    linux.run(&format!("printf '{escapes}' > /tmp/planted"));
    assert_ne!(occurrences(&dump(&linux), keys[1]), 0);
}

#[test]
fn a_reboot_brings_new_keys_and_a_new_kaslr_offset() {
    let mut linux =
        Linux::boot(setup().with(|machine| machine.extra.retain(|flag| flag != "-no-reboot")));
    let (old_keys, old_text) = (key_halves(&linux), linux.symbol("_stext"));
    linux.run("dmesg | grep 'KASLR enabled'");
    linux.send("reboot -f");
    linux.console().await_shell().unwrap();
    assert!(key_halves(&linux).iter().all(|half| !old_keys.contains(half)));
    assert_ne!(linux.symbol("_stext"), old_text);
    linux.run("dmesg | grep 'KASLR enabled'");
}

#[test]
fn powering_off_wipes_the_setter() {
    let mut linux = Linux::boot(setup().with(|machine| machine.add(["-no-shutdown"])));
    assert!(has_keys(&linux));
    linux.send("poweroff -f");
    linux.expect("Power down");
    assert!((0..1000).any(|_| !has_keys(&linux)));
}

#[test]
fn control_a_power_cut_leaves_the_keys_in_the_setter() {
    let linux = Linux::boot(setup().with(|machine| machine.add(["-no-shutdown"])));
    let keys = key_halves(&linux);
    // With -no-reboot, this stops the machine where it is.
    linux.monitor("system_reset");
    assert!(has_keys(&linux) && key_halves(&linux) == keys);
}
