//! Modules and static keys.

use xomvisor_tests::assert_matches;

use super::*;

/// The default setting, and the one under which Linux links a module itself.
const BOTH: [&str; 2] = ["", VERIFY];

#[test]
fn modules_load_and_unload_and_give_their_pages_back() {
    for config in BOTH {
        let mut linux =
            Linux::boot(Setup::linux().with(|machine| machine.add_smmu()).config(config));
        let cycle = "insmod probe.ko && insmod linking.ko && rmmod probe && rmmod linking || exit";
        linux.run(cycle);
        let pool = linux.status("pool_used");
        linux.run(&format!("for i in $(seq 20); do {cycle}; done"));
        assert_eq!(linux.status("pool_used"), pool);
        linux.assert_clean();
    }
}

#[test]
fn static_keys_flip_in_the_kernel_and_in_a_module() {
    for config in BOTH {
        let mut linux = Linux::boot(Setup::linux().config(config));
        linux.run("insmod probe.ko");
        let file = "/sys/module/probe/parameters/branch";
        for (value, branches) in [(1, "on on"), (0, "off off"), (1, "on on")] {
            let calls = linux.status("exits/call");
            assert_eq!(linux.run(&format!("echo {value} > {file}; cat {file}")), branches);
            assert!(
                linux.status("exits/call") - calls > 3,
                "the kernel's own sites were flipped too"
            );
        }
        linux.assert_clean();
    }
}

#[test]
fn a_module_that_reads_a_key_is_refused_by_name() {
    let mut linux = Linux::boot(Setup::linux().config("on-violation = \"halt\";"));
    let (log, status) = linux.attempt("insmod reads-key.ko");
    assert_matches(&log, r"module refused: forbidden instruction `mrs x\d+, APIBKeyLo_EL1`");
    assert_matches(
        &log,
        r"reads_key: forbidden instruction d53821.. at (steal_key|init_module)\+0x",
    );
    assert!(status == Some(1) && !log.contains("the key is"));
    linux.run("insmod probe.ko");
    linux.assert_clean();
}

#[test]
fn control_without_lockdown_that_module_runs() {
    let mut linux = Linux::boot(Setup::linux().config(NO_LOCKDOWN));
    let trapped = linux.status("protections/fine_grained_traps") == 1;
    assert_matches(
        &linux.attempt("insmod reads-key.ko").0,
        if trapped { "violation: read of APIBKeyLo_EL1" } else { "the key is set" },
    );
}

#[test]
fn deny_refuses_every_module() {
    let mut linux = Linux::boot(Setup::linux().config("modules = \"deny\";"));
    let (log, status) = linux.attempt("insmod probe.ko");
    assert!(
        status == Some(1) && log.contains("probe: the hypervisor is set to deny modules"),
        "{log}"
    );
    linux.assert_clean();
}

#[test]
fn deny_refuses_a_module_before_the_kernel_acts_on_anything_that_it_names() {
    for (config, is_read) in [("modules = \"deny\";", false), (VERIFY, true)] {
        let (log, _) = Linux::boot(Setup::linux().config(config)).attempt("insmod calls-back.ko");
        assert_eq!(log.contains("names a callback that modules cannot use"), is_read, "{log}");
        assert_eq!(log.contains("the hypervisor is set to deny modules"), !is_read, "{log}");
        assert!(!log.contains("apply_alternatives"), "it is never called: {log}");
    }
}
