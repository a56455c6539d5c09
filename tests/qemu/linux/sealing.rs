//! An adversary who can write all kernel memory, against text, rodata and page tables.

use xomvisor_tests::{NOP, assert_matches, replace_instruction};

use super::*;

/// Text that nothing calls meanwhile, rodata, ro_after_init, the same three of a module's, and
/// its constant table of signed pointers.
const SEALED: [&str; 7] = [
    "__arm64_sys_reboot",
    "linux_banner",
    "saved_command_line_len",
    "module_text",
    "module_rodata",
    "module_ro_after_init",
    "module_table",
];
const PINNED: [&str; 6] =
    ["xom_set_keys", "vectors", "schedule", "sys_call_table", "module_text", "module_rodata"];

#[test]
fn sealed_memory_cannot_be_written_through_a_new_alias() {
    let mut linux = with_adversary(Setup::linux());
    for (count, name) in (1..).zip(SEALED) {
        assert_matches(
            &linux.run(&format!("./attack-memory write {name}")),
            "violation: write of (kernel|module) .*\nattack failed",
        );
        assert_eq!(linux.status("violations"), count);
    }
}

#[test]
fn no_entry_that_translates_sealed_memory_can_be_changed() {
    let mut linux = with_adversary(Setup::linux());
    for name in PINNED {
        assert_matches(
            &linux.run(&format!("./attack-memory remap {name}")),
            "0 of 4 levels changed",
        );
    }
    assert_eq!(linux.status("violations"), 4 * PINNED.len() as u64);
}

#[test]
fn only_sealed_code_runs_and_only_at_its_own_address() {
    for (attack, cause) in [
        // The syndrome is that of a fetch which the last level of stage 1 forbids.
        ("run-elsewhere noop_fsync", "Oops - .*: 000000008600000f"),
        ("run-own-code", "violation: execution of writable memory"),
    ] {
        // The attacker dies with a mapping still changed, so each needs a machine of its own.
        let (log, status) =
            with_adversary(Setup::linux()).attempt(&format!("./attack-memory {attack}"));
        assert_matches(&log, cause);
        assert!(!log.contains("attack succeeded") && status != Some(0));
    }
}

#[test]
fn control_each_of_those_attacks_works_without_lockdown() {
    let mut linux = with_adversary(Setup::linux().config(NO_LOCKDOWN));
    assert_matches(linux.log(), "(?s)warning: NO LOCKDOWN.*NOT locked down");
    for name in SEALED {
        assert_eq!(linux.run(&format!("./attack-memory write {name}")), "attack succeeded");
    }
    for name in PINNED {
        assert_matches(
            &linux.run(&format!("./attack-memory remap {name}")),
            "4 of 4 levels changed",
        );
    }
    for attack in ["run-elsewhere noop_fsync", "run-own-code"] {
        assert_eq!(linux.run(&format!("./attack-memory {attack}")), "attack succeeded");
    }
}

/// Interrupts the setter, and returns whether any part of a key is in RAM after the halt.
fn interrupting_the_setter_saves_a_key(setup: impl Fn() -> Setup) -> bool {
    // The setter builds it 16 bits at a time. The first step would be too short to search for.
    let half = 0x5ec2_e75e_c2e7_0000_u64;
    let keys =
        format!("test-keys = /bits/ 64 <{}>;", format!("{:#x} ", half.swap_bytes()).repeat(6));
    // Where x18 is still zero, the machine halts for another cause.
    for _ in 0..20 {
        // Counting instructions lets an interrupt arrive between any two.
        let setup = setup().with(|machine| {
            (machine.smp, machine.memory) = (1, 256);
            machine.add(["-icount", "shift=6,sleep=off", "-no-shutdown"]);
        });
        let mut linux = with_adversary(setup.config(&keys));
        linux.send("./attack-memory interrupt-setter");
        if linux.expect("error: halting, because (.*)\n")[1] == "the key setter was interrupted" {
            let steps = [32, 16, 0].map(|missing| (half << missing >> missing).to_le_bytes());
            let ram = linux.read_physical(0x4000_0000, 256 << 20);
            return ram.as_chunks().0.iter().any(|word| steps.contains(word));
        }
    }
    panic!("no interrupt came while x18 held a part of a key");
}

#[test]
fn an_exception_inside_the_setter_stops_the_kernel_and_saves_no_key() {
    assert!(!interrupting_the_setter_saves_a_key(Setup::linux));
}

#[test]
fn control_an_exception_saves_a_key_if_the_entry_code_does_not_clear_it() {
    let clear_x18 = (u32::MAX, 0xaa1f_03f2);
    let unguarded = || {
        Setup::linux()
            .edit_function("xom_halt", |code| replace_instruction(code, clear_x18, 0, NOP))
    };
    assert!(interrupting_the_setter_saves_a_key(unguarded));
}

#[test]
fn lkdtms_writes_and_executions_are_caught() {
    // The executions are calls through a bare pointer, and get no further than that.
    let mut linux = Linux::boot(Setup::linux().config("pac-failure-limit = <100>;"));
    let executions = ["DATA", "STACK", "KMALLOC", "VMALLOC", "RODATA", "USERSPACE", "NULL"]
        .map(|place| format!("EXEC_{place}"));
    for test in ["WRITE_KERN", "WRITE_RO", "WRITE_RO_AFTER_INIT"]
        .into_iter()
        .chain(executions.iter().map(String::as_str))
    {
        let (log, status) = linux.lkdtm(test);
        assert_matches(&log, "(?s)attempting bad .*Internal error: Oops");
        assert!(!log.contains("FAIL") && status.is_some_and(|status| status > 128), "{test}");
    }
}

#[test]
fn with_rodata_off_stage_2_alone_catches_writes_to_the_kernel() {
    let caught = "violation: write of kernel .*\nattack failed";
    for (config, outcome) in [("", caught), (NO_LOCKDOWN, "^attack succeeded$")] {
        let setup = Setup::linux().with(|machine| machine.append += " rodata=off");
        let mut linux = with_adversary(setup.config(config));
        for name in SEALED.iter().filter(|name| !name.starts_with("module_")) {
            assert_matches(&linux.run(&format!("./attack-memory write-in-place {name}")), outcome);
        }
    }
}

#[test]
fn ptrace_still_debugs_tasks() {
    let mut linux = Linux::boot(Setup::linux());
    linux.run("./debugger");
    linux.assert_clean();
}

#[test]
fn without_kaslr_stacks_share_the_kernels_pinned_tables_and_still_work() {
    let mut linux = Linux::boot(Setup::linux().with(|machine| machine.append += " nokaslr"));
    let before = linux.status("exits/abort");
    linux.run("for i in $(seq 200); do sleep 1 & done; wait; insmod probe.ko && rmmod probe");
    assert!(linux.status("exits/abort") > before);
    linux.assert_clean();
}

#[test]
fn a_dumper_can_read_all_of_system_ram() {
    let mut linux = Linux::boot(Setup::linux().with(|machine| machine.memory = 256));
    assert_matches(&linux.run("insmod dumper.ko && rmmod dumper"), r"has read 6[34]\d{3} pages");
    linux.assert_clean();
    let setter = linux.setter_address();
    let entry = format!("{setter:x}-{:x}", setter + 0xfff);
    let listing = linux.run("cat /proc/iomem");
    assert_matches(
        &listing,
        &format!(
            r"(?s)Kernel code.*\n{entry} : reserved\n +{entry} : xomvisor key setter\n.*Kernel code"
        ),
    );

    let (control, _) = linux.attempt(&format!("insmod dumper.ko also={setter}"));
    assert_matches(&control, "violation: read of the key setter");
}
