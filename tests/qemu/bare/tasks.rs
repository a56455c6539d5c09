//! What a task can do by itself is no violation, or it could stop the machine.

use xomvisor_tests::{LINEAR_MAP, Setup, assert_matches};

use super::*;

const HALT: &str = "on-violation = \"halt\";";
/// `mrs x0, MDCCSR_EL0`, `msr DBGDTR_EL0, x0`, and an implementation-defined `mrs x0, S3_3_C15_C0_0`.
const TRAPPING: [u32; 3] = [0xd533_0100, 0xd513_0400, 0xd53b_f000];
const SUPERVISOR_CALL: u32 = 0xd400_0001;

#[test]
fn a_task_that_uses_a_trapped_register_gets_its_fault_and_nothing_more() {
    let mut guest = Bare::locked(Setup::bare().config(HALT));
    for instruction in TRAPPING {
        guest.write_code(scratch(0), &[instruction, SUPERVISOR_CALL]);
        let syndrome = guest.call("enter_el0", &[0, 0, scratch(0)]).fault().esr;
        // With FEAT_FGT the debug channel does not trap.
        assert!([UNDEFINED, SVC].contains(&syndrome), "{instruction:#x}: {syndrome:#x}");
    }
    assert_eq!(guest.query(Query::Violations), 0);
}

/// Root can map any address that is not RAM, through /dev/mem.
#[test]
fn a_task_that_reads_what_is_hidden_gets_its_fault_and_one_that_reads_the_setter_is_a_violation() {
    let mut guest = Bare::locked(Setup::bare().config(&format!("{HALT} log-level = \"debug\";")));
    let hidden = guest.summary_address("kept from the guest at");
    let page = guest.map(1, hidden, true);
    let outcome = guest.call("enter_el0", &[page, 0, symbol("user_load")]);
    assert_eq!((outcome.abort(), guest.query(Query::Violations)), ((USER_READ_ABORTED, page), 0));
    assert_matches(guest.log(), "a task gets a fault for its read of hidden memory");

    let setter = guest.map(2, guest.setter_address(), true);
    let log = guest.call_to_stop("enter_el0", &[setter, 0, symbol("user_load")]);
    assert_matches(&log, "violation: read of the key setter .* by EL0.*\n.*halting");

    let mut control = Bare::locked(Setup::bare().config(HALT));
    assert_matches(&control.call_to_stop("load", &[LINEAR_MAP + hidden]), "by EL1.*\n.*halting");
}
