//! The keys that the setter installs.

use xomvisor_policy::fields::KEY_ENABLES;
use xomvisor_tests::{Outcome, Setup, assert_matches};

use super::*;

const POINTER: u64 = 0x1234_5678;
const EL0: u64 = 0x3c0;
const EL1: u64 = 0x3c5;

fn signatures(outcome: Outcome) -> [u64; 3] {
    outcome.x[..3].try_into().unwrap()
}

/// Signs under several modifiers, so that two keys cannot agree by chance.
fn fingerprint(guest: &mut Bare) -> [[u64; 4]; 3] {
    let rows = [0, 1, 2, 3].map(|modifier| signatures(guest.call("sign", &[POINTER, modifier])));
    [0, 1, 2].map(|key| rows.map(|row| row[key]))
}

fn fingerprint_of(guest: &mut Bare, key: [u64; 2]) -> [[u64; 4]; 3] {
    guest.call("set_keys_by_hand", &key).value();
    fingerprint(guest)
}

fn kernel_fingerprint(guest: &mut Bare) -> [[u64; 4]; 3] {
    guest.call("setter", &[]).value();
    fingerprint(guest)
}

#[test]
fn test_keys_reach_ia_ib_and_db_with_a_warning_that_no_log_level_hides() {
    let bytes: Vec<u8> = (1..=48).collect();
    let hex: Vec<_> = bytes.iter().map(|byte| format!("{byte:02x}")).collect();
    let mut guest = Bare::smp(
        Setup::bare().config(&format!("log-level = \"error\"; test-keys = [{}];", hex.join(" "))),
    );
    assert_matches(guest.log(), r"^\[xomvisor\] warning: TEST KEYS.*\nready");
    let halves: Vec<_> = bytes.as_chunks().0.iter().copied().map(u64::from_le_bytes).collect();
    guest.on_each_cpu(|guest| {
        let expected =
            [0, 1, 2].map(|key| fingerprint_of(guest, [halves[2 * key], halves[2 * key + 1]])[key]);
        assert_eq!(kernel_fingerprint(guest), expected);
    });
}

#[test]
fn keys_differ_from_each_other_and_between_boots_but_not_between_cpus() {
    let mut seen = Vec::new();
    for _ in 0..2 {
        let mut guest = Bare::smp(Setup::bare());
        let first = kernel_fingerprint(&mut guest);
        guest.cpu = 1;
        assert_eq!(kernel_fingerprint(&mut guest), first);
        seen.extend(first);
    }
    seen.sort_unstable();
    seen.dedup();
    assert_eq!(seen.len(), 6);
}

#[test]
fn keys_switch_across_el0_entry_and_exit_with_no_exit_to_el2() {
    Bare::locked(Setup::bare()).on_each_cpu(|guest| {
        let kernel = kernel_fingerprint(guest);
        let user = fingerprint_of(guest, [11, 22]);
        assert_ne!(user, kernel);
        let exits = guest.query(Query::ExitsRegister) + guest.query(Query::ExitsAbort);

        let at_el0 = guest.call("enter_el0", &[POINTER, 0, symbol("user_sign")]);
        assert_eq!((at_el0.fault().esr, signatures(at_el0)), (SVC, user.map(|key| key[0])));
        assert_eq!(fingerprint(guest), kernel);
        assert_eq!(guest.query(Query::ExitsRegister) + guest.query(Query::ExitsAbort), exits);
    });
}

#[test]
fn a_key_that_is_off_for_a_task_is_on_again_before_the_kernels_first_instruction() {
    Bare::locked(Setup::bare()).on_each_cpu(|guest| {
        let signed = fingerprint_of(guest, [11, 22]).map(|key| key[0]);
        for flags in 0..16 {
            guest.call("set_keys_by_hand", &[11, 22]).value();
            let outcome = guest
                .call("enter_with_keys_off", &[POINTER, 0, symbol("user_sign"), flags << 28, EL0]);
            let expected = [(0, 8), (1, 4), (2, 1)]
                .map(|(key, flag)| if flags & flag != 0 { POINTER } else { signed[key] });
            assert_eq!((outcome.fault().esr, signatures(outcome)), (SVC, expected));
            assert_eq!(outcome.fault().sctlr & KEY_ENABLES, KEY_ENABLES);
            assert_eq!(guest.get("vbar_el1"), symbol("vectors"));
        }
    });
}

#[test]
fn control_a_kernel_that_turns_keys_off_by_itself_is_entered_without_them() {
    let mut guest = Bare::boot(Setup::bare());
    let sctlr = guest.get("sctlr_el1");
    guest.call("set_sctlr_el1", &[sctlr & !KEY_ENABLES]).value();
    let fault = guest.call("enter_el0", &[POINTER, 0, symbol("user_sign")]).fault();
    assert_eq!((fault.esr, fault.sctlr & KEY_ENABLES), (SVC, 0));
}

#[test]
fn keys_cannot_be_turned_off_for_a_return_to_el1() {
    Bare::locked(Setup::bare()).on_each_cpu(|guest| {
        let fault = guest
            .call("enter_with_keys_off", &[POINTER, 0, symbol("user_sign"), 15 << 28, EL1])
            .fault();
        assert_eq!((fault.esr, fault.sctlr & KEY_ENABLES), (UNDEFINED, KEY_ENABLES));
        assert_eq!(guest.call("call_keys_on", &[]).fault().esr, UNDEFINED);
    });
}

#[test]
fn a_cpu_without_pauth_boots_and_the_summary_says_what_it_lacks() {
    let mut guest = Bare::locked(Setup::bare().cpu("cortex-a57"));
    assert_matches(
        guest.log(),
        "warning: not in force: hidden keys, because this CPU lacks FEAT_PAuth",
    );
    guest.call("setter", &[]).value();
    assert_eq!(guest.query(Query::Protections) & Protection::HiddenKeys as u64, 0);
}

#[test]
fn a_task_with_a_key_off_cannot_be_given_a_state_that_its_cpu_lacks() {
    let (aarch32, unknown_bits) = (0x10, u64::MAX << 32);
    let enter = |cpu: &str| {
        let arguments = [POINTER, 0, symbol("user_load") + 4, 0, EL0 | aarch32 | unknown_bits];
        Bare::locked(Setup::bare().cpu(cpu)).call("enter_any_state", &arguments).value()
    };
    assert_eq!(enter("a64fx"), SVC, "it runs in AArch64");
    assert_ne!(enter("cortex-a57"), SVC, "the control: where there is AArch32, the state holds");
}
