//! The kernel's keys, and the user ABI beside them.

use xomvisor_tests::selftests::PAUTH_PASSES;
use xomvisor_tests::{Linux, Setup, Vm, assert_matches};

#[test]
fn linuxs_pauth_selftests_pass() {
    let mut linux = Linux::boot(Setup::linux());
    linux.run(PAUTH_PASSES);
    linux.assert_clean();
}

#[test]
fn control_pauth_selftests_that_are_skipped_do_not_pass() {
    let (report, status) = Linux::boot(Setup::mainline().cpu("neoverse-n1")).attempt(PAUTH_PASSES);
    assert_matches(&report, "Totals: pass:0 .* skip:7");
    assert_eq!(status, Some(1));
}

#[test]
fn prctl_and_ptrace_control_a_tasks_keys_and_never_the_kernels() {
    let mut linux = Linux::boot(Setup::linux());
    linux.run("insmod probe.ko && ./user-keys");
    assert_ne!(linux.status("exits/user_keys"), 0);
    linux.assert_clean();
}

#[test]
fn a_32_bit_task_enters_the_kernel_with_the_kernels_keys() {
    let mut linux = Linux::boot(Setup::linux());
    linux.run("insmod probe.ko");
    let native = linux.run("cat /sys/module/probe/parameters/signatures");
    assert_eq!(linux.run("./compat-cat < /sys/module/probe/parameters/signatures"), native);
    linux.assert_clean();
}

#[test]
fn a_32_bit_task_has_the_helpers_that_old_programs_expect() {
    let mut linux = Linux::boot(Setup::linux());
    linux.run("./compat-helpers");
    linux.assert_clean();
}

#[test]
fn lkdtm_cfi_backward_is_caught() {
    let mut linux = Linux::boot(Setup::linux());
    let (log, status) = linux.lkdtm("CFI_BACKWARD");
    // LKDTM's own control comes first: the same overwrite works in a function that does not sign.
    assert_matches(
        &log,
        "(?s)ok: redirected stack return address.*Attempting checked stack return.*Oops - pointer authentication failure",
    );
    assert!(!log.contains("FAIL") && status.is_some_and(|status| status > 128));
}

#[test]
fn control_lkdtm_cfi_backward_works_on_a_cpu_without_pauth() {
    let (log, status) = Linux::boot(Setup::mainline().cpu("neoverse-n1")).lkdtm("CFI_BACKWARD");
    assert_matches(&log, "FAIL: stack return address was redirected");
    assert_eq!(status, Some(0));
}

#[test]
fn a_modules_read_of_the_setter_faults_and_the_system_lives_on() {
    let mut linux = Linux::boot(Setup::linux());
    linux.run("insmod probe.ko");
    let setter = linux.symbol("xom_set_keys");
    let read =
        |address: u64| format!("sh -c 'echo {address:#x} > /sys/module/probe/parameters/read'");
    assert_matches(&linux.run(&read(setter - 4096)), "probe: read [0-9a-f]+");

    let (log, status) = linux.attempt(&read(setter));
    assert_matches(&log, "(?s)violation: read of the key setter.*Internal error: Oops");
    assert!(!log.contains("probe: read") && status.is_some_and(|status| status > 128));
    assert_eq!(linux.status("violations"), 1);
    linux.run(PAUTH_PASSES);
}

#[test]
fn kcore_shows_zeros_for_the_setter_even_under_the_halt_policy() {
    let mut linux = Linux::boot(Setup::linux().config("on-violation = \"halt\";"));
    let setter = linux.symbol("xom_set_keys");
    assert_matches(
        &linux.run(&format!("./kcore {:#x} {setter:#x}", setter - 4096)),
        "^([1-9][0-9]+ nonzero\n0 nonzero\n?)+$",
    );
    // Every alias, the linear map included.
    linux.run("./kcore");
    linux.assert_clean();
}

#[test]
fn without_xomvisor_the_kernel_stops_and_says_why() {
    for board in ["virtualization=off", "virtualization=on"] {
        let mut vm = Vm::start(Setup::linux().native().without_boot_console().board(board));
        vm.expect("Kernel panic - not syncing: this kernel has no keys of its own: boot it under xomvisor");
        assert!(!vm.log().contains("smp: Bringing up"));
    }
}

#[test]
fn the_kernel_stops_rather_than_lend_its_keys_to_tasks() {
    let mut vm = Vm::start(Setup::linux().with(|machine| machine.append += " arm64.nopauth"));
    assert_matches(
        &vm.finish(),
        "Kernel panic - not syncing: xomvisor: pointer authentication is off",
    );
}
