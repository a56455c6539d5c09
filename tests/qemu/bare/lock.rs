//! The register lock.

use xomvisor_abi::call::{Call, Status};
use xomvisor_policy::fields::{SCTLR, TCR};
use xomvisor_policy::mask;
use xomvisor_tests::{Setup, assert_matches};

use super::*;

/// Each register, and bits of it whose change must be refused.
const FORBIDDEN: &[(&str, u64)] = &[
    ("sctlr_el1", mask!(SCTLR::M)),
    ("sctlr_el1", mask!(SCTLR::C)),
    ("sctlr_el1", mask!(SCTLR::I)),
    ("sctlr_el1", mask!(SCTLR::WXN)),
    ("sctlr_el1", mask!(SCTLR::EE)),
    ("sctlr_el1", mask!(SCTLR::E0E)),
    ("sctlr_el1", mask!(SCTLR::SPAN)),
    ("sctlr_el1", mask!(SCTLR::EnIA)),
    ("sctlr_el1", mask!(SCTLR::EnIB)),
    ("sctlr_el1", mask!(SCTLR::EnDA)),
    ("sctlr_el1", mask!(SCTLR::EnDB)),
    ("tcr_el1", 1 << TCR::T1SZ.shift),
    ("tcr_el1", mask!(TCR::A1)),
    ("tcr_el1", mask!(TCR::HPD1)),
    ("mair_el1", 0x44 << 56),
    ("ttbr1_el1", 1 << 14),
];

/// Runs at its physical address, where it survives the MMU going off or TTBR1 changing.
fn flip(guest: &mut Bare, register: &str, bits: u64) -> (u64, xomvisor_tests::Outcome) {
    let wanted = guest.get(register) ^ bits;
    (wanted, guest.call_at(guest.physical(symbol(&format!("flip_{register}"))), &[wanted]))
}

fn assert_all_refused(guest: &mut Bare) {
    for (register, bits) in FORBIDDEN {
        let (wanted, outcome) = flip(guest, register, *bits);
        let fault = outcome.fault();
        assert_eq!(
            (fault.esr, fault.elr),
            (UNDEFINED, guest.physical(symbol(&format!("flip_{register}"))) + 4)
        );
        assert_eq!(guest.get(register), wanted ^ bits, "{register} {bits:#x}");
    }
}

#[test]
fn locked_bits_cannot_change_on_any_cpu() {
    let mut guest = Bare::locked(Setup::bare());
    guest.on_each_cpu(assert_all_refused);
    assert_eq!(guest.query(Query::Violations), 2 * FORBIDDEN.len() as u64);
}

#[test]
fn control_the_same_bits_change_before_lockdown() {
    Bare::smp(Setup::bare()).on_each_cpu(|guest| {
        // With these two the stub could not go on: it is writable, and its tables are little-endian.
        let fatal = [mask!(SCTLR::WXN), mask!(SCTLR::EE)];
        for (register, bits) in FORBIDDEN {
            let also =
                if *register == "sctlr_el1" && fatal.contains(bits) { mask!(SCTLR::M) } else { 0 };
            let (wanted, outcome) = flip(guest, register, bits | also);
            assert_eq!(outcome.value(), wanted, "{register} {bits:#x}");
        }
    });
}

#[test]
fn a_stock_kernel_is_locked_by_its_first_switch_to_a_task() {
    let mut guest = Bare::smp(Setup::bare().stock());
    let attribute = 0x44 << 56;
    // The control, and its undoing.
    for _ in 0..2 {
        let (wanted, outcome) = flip(&mut guest, "mair_el1", attribute);
        assert_eq!(outcome.value(), wanted);
    }
    flip(&mut guest, "ttbr1_el1", 1 << 48).1.value();
    guest.on_each_cpu(|guest| {
        let keys = mask!(SCTLR::EnIA, SCTLR::EnIB, SCTLR::EnDA, SCTLR::EnDB);
        for (register, bits) in FORBIDDEN.iter().filter(|(_, bits)| bits & keys == 0) {
            assert_eq!(flip(guest, register, *bits).1.fault().esr, UNDEFINED, "{register}");
        }
    });
}

#[test]
fn a_cpu_started_after_lockdown_is_locked_with_the_boot_cpus_values() {
    let mut guest = Bare::boot(Setup::bare());
    // The start-up code does not set these.
    let changed =
        [("tcr_el1", mask!(TCR::A1)), ("mair_el1", 0x44 << 48), ("sctlr_el1", mask!(SCTLR::E0E))]
            .map(|(register, bits)| {
                let value = guest.get(register) ^ bits;
                guest.call(&format!("set_{register}"), &[value]).value();
                (register, value)
            });
    assert_eq!(guest.lock_down(), 0);
    guest.start_cpu(1);
    guest.cpu = 1;
    changed.into_iter().for_each(|(register, value)| assert_eq!(guest.get(register), value));
    assert_all_refused(&mut guest);
}

#[test]
fn linuxs_own_writes_still_work_after_lockdown() {
    let mut guest = Bare::locked(Setup::bare());
    guest.on_each_cpu(|guest| {
        let asid = 0x5a << 48;
        let user_controls = mask!(SCTLR::UCI, SCTLR::UCT, SCTLR::DZE, SCTLR::nTWI, SCTLR::BT0);
        for (register, bits) in [
            ("ttbr1_el1", asid),
            ("ttbr0_el1", asid),
            ("contextidr_el1", 42),
            ("sctlr_el1", user_controls),
            ("tcr_el1", mask!(TCR::HD)),
            ("tcr_el1", 1 << TCR::IPS.shift),
            ("mair_el1", 0),
        ] {
            let value = guest.get(register) ^ bits;
            guest.call(&format!("set_{register}"), &[value]).value();
            assert_eq!(guest.get(register), value);
        }
    });
    // No tested QEMU keeps this bit, but the write traps all the same.
    flip(&mut guest, "sctlr_el1", mask!(SCTLR::TCSO0)).1.value();
    assert_eq!(guest.query(Query::Violations), 0);
}

#[test]
fn a_table_register_is_judged_and_counted_alike_from_every_source_register() {
    let mut guest = Bare::smp(Setup::bare());
    let trapped = [u64::from(!has_fgt(&mut guest)), 1];
    assert_eq!(guest.lock_down(), 0);
    guest.on_each_cpu(|guest| {
        for (number, register) in [(0, "ttbr0_el1"), (1, "ttbr1_el1")] {
            let table = guest.get(register);
            for source in 0..31 {
                let stub = symbol(&format!("set_{register}_from_x{source}"));
                let (value, exits) =
                    (table | (source + 1) << 48, guest.query(Query::ExitsRegister));
                assert_eq!(guest.call_at(stub, &[value]).value(), value, "x{source} is kept");
                assert_eq!(guest.get(register), value);
                assert_eq!(guest.query(Query::ExitsRegister) - exits, trapped[number]);
                // A refusal skips the stub's clean-up, which the higher registers need.
                if number == 1 && source < 18 {
                    let forbidden = value ^ 1 << (1 + source * 46 / 17);
                    assert_eq!(guest.call_at(stub, &[forbidden]).fault().esr, UNDEFINED);
                    assert_eq!(guest.get(register), value);
                }
            }
        }
    });
}

#[test]
fn lockdown_happens_once() {
    let mut guest = Bare::smp(Setup::bare());
    let locked =
        |guest: &mut Bare| guest.query(Query::Protections) & Protection::RegisterLock as u64 != 0;
    assert!(!locked(&mut guest));
    assert_eq!(guest.lock_down(), 0);
    guest.on_each_cpu(|guest| {
        assert_eq!((guest.lock_down(), locked(guest)), (Status::Denied as i64, true))
    });
}

#[test]
fn lockdown_is_refused_while_another_cpu_differs_or_for_a_wrong_address() {
    let mut guest = Bare::smp(Setup::bare());
    for address in [0, symbol("image_start") + 4096, u64::MAX] {
        assert_eq!(guest.hvc(Call::Lockdown as u32, &[address]), Status::Invalid as i64);
    }
    let mair = guest.get("mair_el1");
    guest.call("set_mair_el1", &[mair | 0x44 << 56]).value();
    assert_eq!(guest.lock_down(), Status::Denied as i64);
    assert_matches(guest.log(), "lockdown refused: CPU 1 has a different MAIR_EL1");
    guest.call("set_mair_el1", &[mair]).value();
    assert_eq!(guest.lock_down(), 0);
}
