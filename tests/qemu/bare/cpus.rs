//! Many CPUs. Above 123, QEMU has a second region of redistributors.

use smccc::psci::{PSCI_AFFINITY_INFO_64, PSCI_CPU_OFF, PSCI_CPU_ON_64, error};
use xomvisor_tests::{LINEAR_MAP, Setup, Stage2, assert_matches};

use super::*;

fn kept(guest: &Bare) -> u64 {
    regions_of(guest, "xomvisor").iter().map(|(_, size)| size).sum()
}

/// Half start before lockdown and half after, and each then goes off and comes back.
fn all_are_protected(cpus: u64) {
    let mut guest = Bare::boot(Setup::bare().many_cpus(cpus as u32));
    (1..cpus / 2).for_each(|cpu| guest.start_cpu(cpu));
    assert_eq!(guest.lock_down(), 0);
    (cpus / 2..cpus).for_each(|cpu| guest.start_cpu(cpu));
    let stacks = LINEAR_MAP + regions_of(&guest, "xomvisor")[1].0 + (28 << 10) - 8;
    for cpu in 1..cpus {
        guest.begin(cpu, "call_hvc", &[PSCI_CPU_OFF.into()]);
        let affinity = guest.affinity(cpu);
        assert!((0..10_000).any(|_| guest.hvc(PSCI_AFFINITY_INFO_64, &[affinity, 0]) == 1));
        guest.start_cpu(cpu);
        guest.cpu = cpu;
        for hidden in [symbol("setter"), stacks] {
            assert_eq!(guest.call("load", &[hidden]).abort(), (READ_DENIED, hidden));
        }
        assert_eq!(guest.call("set_mair_el1", &[0]).fault().esr, UNDEFINED);
        guest.cpu = 0;
    }
    assert_eq!(guest.query(Query::Violations), 3 * (cpus - 1));
    let last = match cpus - 1 {
        last @ ..123 => 0x080a_0000 + last * 0x2_0000,
        last => 0x40_0000_0000 + (last - 123) * 0x2_0000,
    };
    assert_eq!(guest.load(LINEAR_MAP + last + 8) >> 32, guest.affinity(cpus - 1));
    let pending = LINEAR_MAP + last + 0x78;
    assert_eq!(guest.call("store", &[pending, 0x4fc0_0000]).fault().esr, WRITE_DENIED);
}

#[test]
fn each_of_32_cpus_is_protected() {
    all_are_protected(32);
}

#[test]
#[ignore = "needs --full"]
fn each_of_256_cpus_is_protected() {
    all_are_protected(256);
}

#[test]
fn cpus_beyond_the_limit_stay_off_and_each_of_the_rest_takes_32_kib() {
    let with = |more: u64| {
        let node = |n| format!("cpu@1{n:04x} {{ device_type = \"cpu\"; reg = <0x1{n:04x}>; }};");
        let nodes: String = (0..more).map(node).collect();
        let edit = |source| format!("{source} / {{ cpus {{ {nodes} }}; }};");
        Bare::boot(Setup::bare().with(|machine| machine.smp = 3).edit_tree(edit))
    };
    let (few, mut many) = (with(0), with(600));
    assert_matches(many.log(), r"warning: 91 CPU\(s\) stay off.*\n.*: 512 CPU");
    assert_eq!(kept(&many) - kept(&few), (512 - 2) * (32 << 10));
    let entry = many.physical(symbol("secondary_entry"));
    assert_eq!(
        many.hvc(PSCI_CPU_ON_64, &[0x1_0257, entry, 1]),
        i64::from(error::INVALID_PARAMETERS)
    );
    many.start_cpu(2);
    assert_eq!(many.lock_down(), 0);
}

#[test]
fn below_each_stack_is_a_page_that_el2_does_not_map() {
    let mut guest = Bare::smp(Setup::bare().with(|machine| machine.smp = 3).with_debugger());
    guest.start_cpu(2);
    let own = Stage2::read_own(&guest);
    let holes = |(start, size): (u64, u64)| {
        Vec::from_iter((0..size >> 12).filter(|page| own.at(start + (page << 12)).is_none()))
    };
    let [image, stacks] = regions_of(&guest, "xomvisor")[..] else { panic!("two regions") };
    // The image starts with the boot-only code, which is unmapped too.
    let boot_only =
        holes(image).into_iter().zip(0..).take_while(|(page, next)| page == next).count();
    assert_eq!((holes(image).len() - boot_only, holes(stacks)), (1, vec![0, 7]));
}

#[test]
fn nothing_that_a_context_switch_does_takes_the_shared_lock() {
    let locks_taken = |guest: &mut Bare| {
        let before = guest.query(Query::Locks);
        for register in ["ttbr0_el1", "ttbr1_el1", "sctlr_el1", "contextidr_el1", "mdscr_el1"] {
            let value = guest.get(register);
            guest.call(&format!("set_{register}"), &[value]).value();
        }
        let task = [0, 0, symbol("user_sign"), 15 << 28, 0x3c0];
        assert_eq!(guest.call("enter_with_keys_off", &task).fault().esr, SVC);
        guest.query(Query::Locks) - before
    };
    let mut guest = Bare::smp(Setup::bare());
    assert_ne!(locks_taken(&mut guest), 0, "the control, before lockdown");
    assert_eq!(guest.lock_down(), 0);
    guest.on_each_cpu(|guest| assert_eq!(locks_taken(guest), 0));
}
