//! Attacks on indirect branches, and on the members that only the compiler binds.

use xomvisor::check::Census;
use xomvisor_tests::{assert_matches, built};

use super::*;

/// Each attack, and where ours must catch it. Without FEAT_FPAC that is at the target, and with it at the
/// branch.
const ATTACKS: [(&str, &str); 9] = [
    ("bare", "proc_sys_call_handler|target_unused"),
    ("other-type", "proc_sys_call_handler|target_unrelated"),
    ("middle", "proc_sys_call_handler|target_guarded"),
    ("forged-table", "statfs|target_unrelated"),
    ("divert call", "call|target_unused"),
    ("divert tail_call", "last_act|target_unused"),
    ("divert-jump", "jump"),
    ("into-member", "store"),
    ("out-of-member", "load"),
];

/// These fail in the task that tries them, at a place like those above.
const MEMBERS: [(&str, &str); 7] = [
    ("wait_queue", "wake"),
    ("notifier", "notifier_call_chain|notify"),
    ("skb", "skb_reason_drop|skb_release|(consume|kfree)_skb|destroy"),
    ("pipe", "(show|try)_pipe"),
    ("tty", "(show|try)_tty"),
    ("seq_file", "(show|try)_seq_file"),
    ("vma", "(show|try)_vma"),
];
/// These fail in a thread of the kernel's, or in an interrupt.
const DEFERRED: [&str; 2] = ["rcu", "srcu"];

fn with_targets(setup: Setup) -> Linux {
    let mut linux = with_adversary(setup);
    linux.run("insmod targets.ko && insmod members.ko");
    linux
}

fn copy(member: &str) -> String {
    format!("cat /sys/module/members/parameters/{member}")
}

#[test]
fn every_way_for_a_branch_to_fail_is_counted_once_before_the_oops() {
    let mut linux = with_targets(Setup::linux().config("pac-failure-limit = <100>;"));
    for (count, (attack, place)) in (1..).zip(ATTACKS) {
        let log = linux.run(&format!("./attack-branches {attack}"));
        assert_matches(&log, &format!("{}.*attack failed", caught(count, 100, place)));
        assert_eq!(linux.status("auth_failures"), count);
    }
}

#[test]
fn a_listed_member_cannot_be_copied_from_another_object() {
    let mut linux = with_targets(Setup::linux().config("pac-failure-limit = <100>;"));
    for (count, (member, place)) in (1..).zip(MEMBERS) {
        let (log, _) = linux.attempt(&copy(member));
        assert_matches(&log, &caught(count, 100, place));
        assert!(linux.status("auth_failures") == count && !log.contains("attack succeeded"));
    }
    assert!(!linux.run("dmesg").contains("Unexpected DAIF"));
    for member in DEFERRED {
        let mut linux = with_targets(Setup::linux().config("pac-failure-limit = <100>;"));
        linux.send(&copy(member));
        linux.expect(&caught(1, 100, "rcu|free_it"));
    }
}

#[test]
fn control_each_attack_on_a_branch_or_a_member_works_on_mainline() {
    let mut linux = with_targets(Setup::mainline());
    let attacks = ATTACKS.map(|(attack, _)| format!("./attack-branches {attack}"));
    let members = MEMBERS.map(|(member, _)| copy(member));
    for command in [&attacks[..], &members, &DEFERRED.map(copy)].concat() {
        assert_eq!(linux.run(&command), "attack succeeded", "{command}");
    }
}

#[test]
fn known_limit_a_function_pointer_can_be_swapped_within_its_type() {
    assert_eq!(with_targets(Setup::linux()).run("./attack-branches same-type"), "attack succeeded");
}

#[test]
fn a_function_pointer_in_the_lower_half_fails_even_with_the_right_signature() {
    let attack = "./attack-branches low";
    assert_matches(&with_targets(Setup::linux()).run(attack), "authentication failure 1 of 3");

    // Each `orr x16, xN, #1 << 55` becomes `add x16, xN, #0`.
    let unguarded = Setup::linux().edit_function("proc_sys_call_handler", |code| {
        for word in code.as_chunks_mut().0 {
            let old = u32::from_le_bytes(*word);
            if old & 0xffff_fc1f == 0xb249_0010 {
                *word = (0x9100_0000 | old & 0x3ff).to_le_bytes();
            }
        }
    });
    let mut linux = with_targets(unguarded);
    assert_matches(&linux.run(attack), "pc : 0x10ad0\n");
    assert_eq!(linux.status("auth_failures"), 0);
}

#[test]
fn a_bpf_program_cannot_be_sent_to_another_address() {
    let attack = "./attack-memory redirect-bpf";
    let failure = "(?s)authentication failure 1 of 3.*___bpf_prog_run.*attack failed";
    assert_matches(&with_targets(Setup::linux()).run(attack), failure);
    assert_eq!(with_targets(Setup::mainline()).run(attack), "attack succeeded");
}

#[test]
fn lkdtms_call_of_another_type_is_caught() {
    let mut linux = Linux::boot(Setup::linux());
    let (log, _) = linux.lkdtm("CFI_FORWARD_PROTO");
    assert_matches(&log, "(?s)Calling mismatched prototype.*authentication failure 1 of 3");
    assert_matches(&Linux::boot(Setup::mainline()).lkdtm("CFI_FORWARD_PROTO").0, "FAIL: survived");
}

#[test]
fn ordinary_uses_of_function_pointers_work() {
    let mut linux = Linux::boot(Setup::linux());
    linux.run("insmod ordinary.ko && ./indirect-calls");
    assert_eq!(linux.run("cat /sys/module/ordinary/parameters/run"), "0 wrong");
    linux.run("rmmod ordinary");
    linux.assert_clean();
}

#[test]
fn what_signs_a_modules_pointers_from_writable_memory_does_so_only_under_verify() {
    use xomvisor_abi::call::Query;
    let status_of_its_folder = |setup: Setup| {
        let mut linux = Linux::boot(setup.config(VERIFY));
        linux.attempt("insmod adversary.ko");
        linux.attempt("test -d /sys/kernel/debug/adversary").1
    };
    // It is made to ask a question whose answer is never zero, and then no module gets an `init`.
    let ask = |item: Query| 0xd280_0001 | (item as u32) << 5;
    let denied = Setup::linux().edit_function("xom_sign_for_module", |code| {
        let question = (u32::MAX, ask(Query::Modules));
        xomvisor_tests::replace_instruction(code, question, 0, ask(Query::Protections));
    });
    assert_eq!([Setup::linux(), denied].map(status_of_its_folder), [Some(0), Some(1)]);
}

#[test]
fn a_module_for_a_kernel_with_unsigned_branches_is_refused_before_it_can_fail() {
    let other = Setup::linux().edit_module("probe.ko", |module| {
        let at = memchr::memmem::find(module, b" signed-branches").unwrap();
        module[at] = 0;
    });
    let mut linux = Linux::boot(other);
    assert_matches(
        &linux.attempt("insmod probe.ko").0,
        "version magic .* should be .*signed-branches",
    );
    linux.assert_clean();
}

#[test]
fn nearly_every_indirect_branch_authenticates_and_each_reaches_few_targets() {
    let census = Census::of(&std::fs::read(built("vmlinux")).unwrap()).unwrap();
    let Census { authenticated, fixed, discriminators, .. } = census;
    let plain = census.plain_calls + census.plain_jumps;
    let (median, worst) = census.median_and_worst().unwrap();
    let figures = (plain, authenticated, fixed, discriminators, median, worst);
    let release = std::fs::read_to_string(built("build/include/config/kernel.release")).unwrap();
    if release.starts_with("6.12.") {
        // The README's figures, with a little room for those that move with each release of Linux.
        assert!(
            matches!(figures, (..=7, 3900.., 50..=120, 1000.., 1..=5, 100..=552)),
            "{figures:?}"
        );
    } else {
        // No figures are published for another series.
        assert!(matches!(figures, (..=40, 3001.., 51.., 500.., 1..30, 100..)), "{figures:?}");
        assert!(census.plain_calls <= 30 && census.plain_jumps <= 10);
    }

    let theirs = std::fs::read(built("test/mainline/vmlinux")).unwrap();
    let theirs = Census::of(&theirs).unwrap();
    assert!(theirs.plain_calls > 1000 && theirs.reach.is_empty(), "the control");
}
