//! Suspending a CPU. QEMU takes any power state for a wait until the next interrupt.

use smccc::psci::{PSCI_CPU_SUSPEND_64, PSCI_SET_SUSPEND_MODE, error};
use xomvisor_tests::{LINEAR_MAP, Setup, assert_matches};

use super::*;

const RETENTION: u64 = 1;
const POWER_DOWN: u64 = 0x1_0000;
/// Power down the whole system.
const SYSTEM: u64 = 0x201_0000;

const DISTRIBUTOR: u64 = LINEAR_MAP + 0x0800_0000;
const REDISTRIBUTOR: u64 = LINEAR_MAP + 0x080a_0000;
const ITS_CONTROL: u64 = 0x0808_0000;

/// A guest whose tree lists these states, and that a timer's interrupt always wakes at once.
fn boot(states: &[u64]) -> Bare {
    let node = |state| {
        format!(
            "s{state} {{ compatible = \"arm,idle-state\"; arm,psci-suspend-param = <{state}>; }};"
        )
    };
    let nodes = format!(
        "/ {{ cpus {{ idle-states {{ {} }}; }}; }};",
        String::from_iter(states.iter().map(node))
    );
    let setup = Setup::bare().with(|machine| machine.smp = 1).board("iommu=smmuv3");
    let mut guest = Bare::boot(setup.edit_tree(|source| source + &nodes).with_debugger());
    // Group 1 is on, and has the virtual timer. The CPU's interface takes every priority.
    let (timer, private) = (1 << 27, REDISTRIBUTOR + 0x1_0000);
    for (register, value) in [
        (DISTRIBUTOR, 0x12),
        (REDISTRIBUTOR + 0x14, 0),
        (private + 0x80, timer),
        (private + 0x100, timer),
    ] {
        guest.call("store32", &[register, value]).value();
    }
    let (write_priority_mask, write_group_enable) = (0xd518_4600, 0xd518_cce0);
    execute(&mut guest, write_priority_mask, 0xff).value();
    execute(&mut guest, write_group_enable, 1).value();
    guest.call("set_timer", &[0]).value();
    assert_eq!(guest.lock_down(), 0);
    guest
}

fn arguments(guest: &Bare, state: u64) -> [u64; 3] {
    [PSCI_CPU_SUSPEND_64.into(), state, guest.physical(symbol("resume_entry"))]
}

#[test]
fn only_a_power_state_that_the_tree_lists_reaches_firmware() {
    for (listed, allowed) in [(&[][..], &[0][..]), (&[RETENTION], &[0, RETENTION])] {
        let mut guest = boot(listed);
        for state in [0, RETENTION, POWER_DOWN, SYSTEM] {
            let before = guest.query(Query::Violations);
            let status = guest.call("call_hvc", &arguments(&guest, state)).value() as i64;
            let expected = if allowed.contains(&state) {
                (0, 0)
            } else {
                (error::INVALID_PARAMETERS.into(), 1)
            };
            assert_eq!((status, guest.query(Query::Violations) - before), expected, "{state:#x}");
        }
        assert_matches(
            guest.log(),
            "violation: suspension in a power state that the device tree does not list",
        );
    }
}

/// A debugger turns the device off, as a reset would.
#[test]
fn an_smmu_or_an_its_that_comes_back_reset_halts_the_machine() {
    for (name, control) in [("SMMU", SMMU_REGISTERS + 0x20), ("ITS", ITS_CONTROL)] {
        for state in [RETENTION, POWER_DOWN] {
            let mut guest = boot(&[RETENTION, POWER_DOWN]);
            assert_eq!(
                guest.call("call_hvc", &arguments(&guest, RETENTION)).value(),
                0,
                "the control"
            );
            guest.debug(&[
                "maintenance packet Qqemu.PhyMemMode:1",
                &format!("set {{int}} {control:#x} = 0"),
            ]);
            let suspend = arguments(&guest, state);
            let log = guest.call_to_stop("call_hvc", &suspend);
            assert_matches(
                &log,
                &format!("error: halting, because the {name} at .* has been reset"),
            );
        }
    }
}

#[test]
fn the_guest_can_ask_for_the_default_mode_of_suspension_and_no_other() {
    let mut guest = Bare::boot(Setup::bare());
    let set = |mode| guest.call("call_hvc", &[PSCI_SET_SUSPEND_MODE.into(), mode]).value() as i64;
    assert_eq!([0, 1].map(set), [0, error::INVALID_PARAMETERS.into()]);
}
