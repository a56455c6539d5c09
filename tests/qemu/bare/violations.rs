//! How violations are reported.

use std::time::Instant;

use xomvisor_abi::call::Query;
use xomvisor_console::rate_limit::RateLimit;
use xomvisor_tests::{Bare, Setup, assert_matches, symbol};

#[test]
fn the_log_says_what_where_and_on_which_cpu() {
    let mut guest = Bare::locked(Setup::bare());
    guest.cpu = 1;
    guest.call("load", &[symbol("setter") + 8]).fault();
    guest.call("set_tcr_el1", &[0]).fault();
    let (address, physical, pc) =
        (symbol("setter") + 8, guest.physical(symbol("setter")) + 8, symbol("load"));
    let read = format!(
        "[xomvisor] violation: read of the key setter at {address:#x} (physical {physical:#x}), by EL1 at pc {pc:#x} on CPU 1\n"
    );
    let write = format!(
        "[xomvisor] violation: write to TCR_EL1, by EL1 at pc {:#x} on CPU 1\n",
        symbol("set_tcr_el1")
    );
    assert!(guest.log().contains(&read) && guest.log().contains(&write));
}

#[test]
fn a_flood_is_counted_in_full_and_logged_in_part() {
    let mut guest = Bare::boot(Setup::bare());
    let start = Instant::now();
    guest.call("load_repeatedly", &[symbol("setter"), 5000]).value();
    // The hypervisor counts whole seconds, so the first window may be up to one short.
    let windows = 1 + (start.elapsed().as_secs() + 1) / RateLimit::WINDOW_SECONDS;
    assert_eq!(guest.query(Query::Violations), 5000);
    let (lines, burst) =
        (guest.log().matches("violation: ").count() as u64, RateLimit::BURST.into());
    assert!((burst..=burst * windows).contains(&lines), "{lines} lines in {windows} windows");
}

#[test]
fn the_halt_policy_stops_the_machine_at_the_first_violation() {
    for (cpu, stub, argument) in [(0, "load", symbol("setter")), (1, "set_tcr_el1", 0)] {
        let mut guest =
            Bare::locked(Setup::bare().config("on-violation = \"halt\"; log-level = \"error\";"));
        guest.cpu = cpu;
        assert_matches(
            &guest.call_to_stop(stub, &[argument]),
            &format!("violation: .* on CPU {cpu}\n.*error: halting"),
        );
    }
}
