//! PSCI, other calls, and the range of machines.

use smccc::psci::*;
use xomvisor_abi::call::{UID, UID_QUERY};
use xomvisor_tests::{LINEAR_MAP, Setup, assert_matches};

use super::*;

const OFF: i64 = 1;

#[test]
fn every_cpu_of_every_machine_starts_protected() {
    let machines = [
        ("max", 3, 1, 256),
        ("max", 3, 8, 8192),
        ("max", 2, 8, 512),
        ("cortex-a53", 2, 2, 1024),
        ("neoverse-n1", 3, 2, 3072),
    ];
    for (cpu, gic, smp, memory) in machines {
        let setup = Setup::bare().cpu(cpu).board(&format!("gic-version={gic}"));
        let mut guest =
            Bare::boot(setup.with(|machine| (machine.smp, machine.memory) = (smp, memory)));
        let hypervisor = LINEAR_MAP + guest.summary_address("kept from the guest at");
        (1..smp).for_each(|cpu| guest.start_cpu(cpu.into()));
        guest.cpu = u64::from(smp) - 1;
        for hidden in [symbol("setter"), hypervisor] {
            assert_eq!(guest.call("load", &[hidden]).abort(), (READ_DENIED, hidden));
        }
        let last_word = LINEAR_MAP + (1 << 30) + (memory << 20) - 8;
        guest.store(last_word, 9);
        assert_eq!(guest.load(last_word), 9);
    }
}

#[test]
fn a_cpu_that_went_off_comes_back_protected() {
    let mut guest = Bare::locked(Setup::bare());
    let entry = guest.physical(symbol("secondary_entry"));
    for _ in 0..3 {
        assert_eq!(guest.hvc(PSCI_CPU_ON_64, &[1, entry, 1]), i64::from(error::ALREADY_ON));
        guest.begin(1, "call_hvc", &[PSCI_CPU_OFF.into()]);
        assert!((0..10_000).any(|_| guest.hvc(PSCI_AFFINITY_INFO_64, &[1, 0]) == OFF));
        guest.start_cpu(1);
        guest.cpu = 1;
        assert_eq!(guest.call("load", &[symbol("setter")]).fault().esr, READ_DENIED);
        assert_eq!(guest.call("set_mair_el1", &[0]).fault().esr, UNDEFINED);
        guest.cpu = 0;
    }
    assert_eq!(guest.hvc(PSCI_CPU_ON_64, &[2, entry, 2]), i64::from(error::INVALID_PARAMETERS));
}

#[test]
fn an_smc_cannot_start_a_cpu_behind_the_hypervisors_back() {
    let mut guest = Bare::boot(Setup::bare());
    guest.begin(1, "synchronize", &[]);
    assert_eq!(
        guest
            .call(
                "call_smc",
                &[PSCI_CPU_ON_64.into(), 1, guest.physical(symbol("secondary_entry")), 1]
            )
            .value(),
        0
    );
    guest.join(1).value();
    // Only now, or the violation's line could break into the first CPU's reply.
    guest.cpu = 1;
    assert_eq!(guest.call("load", &[symbol("setter")]).fault().esr, READ_DENIED);
}

#[test]
fn unknown_calls_return_not_supported_and_keep_their_registers() {
    Bare::locked(Setup::bare()).on_each_cpu(|guest| {
        // PSCI 0.1's CPU_ON, which QEMU's firmware would obey; TRNG_RND64; and numbers of no meaning.
        for function in
            [0x95c1_ba60, 0xc400_0053, PSCI_SYSTEM_SUSPEND_64.into(), 0, 0xc600_01ff, u64::MAX]
        {
            for conduit in ["call_hvc", "call_smc"] {
                let outcome = guest.call(conduit, &[function, 1, 2, 3]);
                assert_eq!((outcome.value(), &outcome.x[1..]), (u64::MAX, &[1, 2, 3][..]));
            }
        }
        assert_eq!(guest.call("call_hvc_7", &[PSCI_VERSION.into()]).value(), u64::MAX);
        assert_eq!(guest.call("call_hvc", &[UID_QUERY.into()]).x, UID.map(u64::from));
    });
}

#[test]
fn control_firmware_obeys_the_psci_0_1_call_that_xomvisor_does_not_forward() {
    let mut guest = Bare::boot(Setup::bare().native());
    guest.begin(1, "synchronize", &[]);
    assert_eq!(guest.hvc(0x95c1_ba60_u32, &[1, guest.physical(symbol("secondary_entry")), 1]), 0);
    guest.join(1).value();
}

#[test]
fn the_guest_can_power_off_and_reset() {
    let log = Bare::locked(Setup::bare()).call_to_stop("call_hvc", &[PSCI_SYSTEM_OFF.into()]);
    assert!(!log.contains("error"));

    let mut guest = Bare::locked(
        Setup::bare().with(|machine| machine.extra.retain(|flag| flag != "-no-reboot")),
    );
    guest.send(&format!("0 0 {:x} {PSCI_SYSTEM_RESET:x}", symbol("call_hvc")));
    assert_matches(&guest.expect("(?s).*ready at.*\n")[0], "in force: .*hidden keys");
    assert_eq!(guest.lock_down(), 0);
}

#[test]
fn hypervisor_and_kernel_run_wherever_they_are_loaded() {
    // The first pair needs the kernel moved. The second needs no more than page alignment of xomvisor.
    for (hypervisor, kernel) in [(0x0020_0000_u64, 0x4123_4567_u64), (0x1234_5000, 0x7fe0_0000)] {
        let setup = Setup::bare()
            .edit_hypervisor(|image| image[8..16].copy_from_slice(&hypervisor.to_le_bytes()));
        let setup = setup.with(|machine| {
            machine.memory = 2048;
            machine.load_address = kernel;
        });
        let mut guest = Bare::locked(setup);
        assert_eq!(guest.summary_address("kept from the guest at"), 0x4000_0000 + hypervisor);
        assert_eq!(guest.physical(symbol("image_start")) % (2 << 20), 0);
        assert_eq!(guest.call("load", &[symbol("setter")]).fault().esr, READ_DENIED);
    }
}

#[test]
fn after_lockdown_a_cpu_starts_and_resumes_only_at_its_declared_entry() {
    let power_down = 1 << 16;
    let mut guest = Bare::boot(Setup::bare().with(|machine| machine.smp = 3));
    let [start, resume] =
        ["secondary_entry", "resume_entry"].map(|name| guest.physical(symbol(name)));
    // The control: before lockdown the wrong entry will do.
    guest.begin(1, "synchronize", &[]);
    assert_eq!((guest.hvc(PSCI_CPU_ON_64, &[1, resume, 1]), guest.join(1).exception), (0, None));

    assert_eq!(guest.lock_down(), 0);
    guest.on_each_cpu(|guest| {
        for (function, argument, other) in
            [(PSCI_CPU_ON_64, 2, resume), (PSCI_CPU_SUSPEND_64, power_down, start)]
        {
            for entry in
                [other, start + 4, guest.physical(symbol("setter")), symbol("secondary_entry"), 0]
            {
                assert_eq!(
                    guest.hvc(function, &[argument, entry, 2]),
                    i64::from(error::INVALID_ADDRESS)
                );
            }
        }
    });
    assert_matches(guest.log(), "violation: start of a CPU at physical");
    guest.start_cpu(2);
}

#[test]
fn a_cpu_is_not_started_where_it_could_never_run() {
    let mut guest = Bare::boot(Setup::bare());
    for entry in [guest.summary_address("kept from the guest at"), 0, 1 << 47] {
        assert_eq!(guest.hvc(0xc400_0003_u32, &[1, entry, 1]), -9, "INVALID_ADDRESS");
    }
    guest.start_cpu(1);
}
