//! Self-hosted debug.

use xomvisor_tests::{Outcome, Setup};

use super::*;

const SS: u64 = 1;
const KDE: u64 = 1 << 13;
const MDE: u64 = 1 << 15;
const PSTATE_SS: u64 = 1 << 21;
/// Enabled, at EL1 and EL0, for all four bytes; and for a watchpoint, on loads.
const BREAK: u64 = 0x1e7;
const WATCH: u64 = 0x1ef;

/// Tries to stop the setter by a breakpoint and by stepping, and a load by a watchpoint. Returns the
/// exception class of each attempt.
fn attempts(guest: &mut Bare, kde: u64) -> [Option<u64>; 3] {
    guest.call("unlock_debug", &[]).value();
    for (register, value) in [
        ("dbgbvr0_el1", symbol("setter")),
        ("dbgbcr0_el1", BREAK),
        ("dbgwvr1_el1", scratch(0)),
        ("dbgwcr1_el1", WATCH),
    ] {
        guest.call(&format!("set_{register}"), &[value]).value();
        assert_eq!(guest.get(register), value);
    }
    [(MDE, "setter", 0), (SS, "setter", PSTATE_SS), (MDE, "load", 0)].map(
        |(mdscr, code, pstate)| {
            guest.call("set_mdscr_el1", &[mdscr | kde]).value();
            assert_eq!(guest.get("mdscr_el1"), mdscr | kde);
            let Outcome { exception, .. } =
                guest.call("call_with_debug", &[symbol(code), pstate, scratch(0)]);
            guest.call("mask_debug", &[]).value();
            exception.map(|fault| fault.esr >> 26)
        },
    )
}

#[test]
fn no_debug_exception_fires_at_el1_and_el0_can_still_be_debugged() {
    Bare::smp(Setup::bare()).on_each_cpu(|guest| {
        assert_eq!(guest.call("set_mdscr_el1", &[KDE | MDE | SS]).fault().esr, UNDEFINED);
        assert_eq!(attempts(guest, 0), [None; 3]);

        guest.call("set_dbgbvr0_el1", &[symbol("user_sign")]).value();
        guest.write_code(scratch(1), &[0xd518_4020, 0xd518_401f, 0xd69f_03e0]); // ERET to x0, unmasked.
        assert_eq!(guest.call_at(scratch(1), &[symbol("user_sign")]).fault().esr >> 26, 0x30);
    });
}

#[test]
fn control_an_unmarked_kernel_can_break_step_and_watch_itself() {
    Bare::smp(Setup::bare().stock()).on_each_cpu(|guest| {
        assert_eq!(attempts(guest, KDE), [Some(0x31), Some(0x33), Some(0x35)])
    });
}
