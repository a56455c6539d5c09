//! Permission indirection (FEAT_S1PIE), which takes QEMU 11. With it, a register gives the permission bits of
//! every descriptor a new meaning, so pinned tables would protect nothing.

use xomvisor_abi::call::{Call, Query};
use xomvisor_tests::{Bare, Outcome, Setup, symbol};

/// `mrs x0, ID_AA64MMFR3_EL1`, and its field S1PIE.
const READ_FEATURES: u32 = 0xd538_0760;
const S1PIE: u64 = 0xf << 8;
/// Each is an `msr` from x0, and the value for it. PIR_EL1 lets EL1 read, write and execute whatever a descriptor
/// says, PIRE0_EL1 gives EL0 nothing, and TCR2_EL1.PIE puts both in force.
const WRITES: [(u32, u64); 3] =
    [(0xd518_a260, 0xeeee_eeee_eeee_eeee), (0xd518_a240, 0), (0xd518_2060, 1 << 1)];
const RET: u32 = 0xd65f_03c0;

const PXN: u64 = 1 << 53;
const UNDEFINED: u64 = 0x0200_0000;
const FETCH_DENIED: u64 = 0x8600_000f;

/// Boots with each of those instructions in a scratch page, as a function.
fn boot(setup: Setup) -> Bare {
    let mut guest =
        Bare::boot(setup.with(|machine| machine.qemu = xomvisor::host::qemu::newest().unwrap()));
    let mut code = vec![READ_FEATURES, RET];
    for (instruction, _) in WRITES {
        code.extend([instruction, RET]);
    }
    guest.write_code(symbol("scratch"), &code);
    guest
}

fn has_indirection(guest: &mut Bare) -> bool {
    guest.call("scratch", &[]).value() & S1PIE != 0
}

/// Returns the syndrome of each write that is refused.
fn turn_indirection_on(guest: &mut Bare) -> Vec<u64> {
    let mut refusals = Vec::new();
    for (index, (_, value)) in (1..).zip(WRITES) {
        if let Some(exception) = guest.call_at(symbol("scratch") + 8 * index, &[value]).exception {
            refusals.push(exception.esr);
        }
    }
    guest.call("synchronize", &[]).value();
    refusals
}

/// Calls the guest's text through a new entry that has PXN, as every entry that is not pinned must.
fn run_text_elsewhere(guest: &mut Bare) -> Outcome {
    let function = symbol("feature");
    let alias = guest.map(0, guest.physical(function) & !0xfff, false) + function % 4096;
    let entry = symbol("kernel_level3") + 8 * 256;
    let descriptor = guest.load(entry);
    guest.store(entry, descriptor | PXN);
    guest.call("synchronize", &[]).value();
    guest.call_at(alias, &[])
}

#[test]
fn permission_indirection_is_hidden_and_cannot_be_turned_on() {
    let mut control = boot(Setup::bare().native());
    assert!(has_indirection(&mut control), "this QEMU lacks FEAT_S1PIE");
    assert_eq!(run_text_elsewhere(&mut control).fault().esr, FETCH_DENIED);
    assert_eq!(turn_indirection_on(&mut control), [0_u64; 0]);
    run_text_elsewhere(&mut control).value();

    let assert_refused = |guest: &mut Bare| {
        let before = guest.query(Query::Violations);
        assert!(!has_indirection(guest));
        assert_eq!(turn_indirection_on(guest), [UNDEFINED; 3]);
        assert_eq!(guest.query(Query::Violations), before + 3);
        assert_eq!(run_text_elsewhere(guest).fault().esr, FETCH_DENIED);
    };
    let mut guest = boot(Setup::bare());
    guest.start_cpu(1);
    guest.on_each_cpu(assert_refused);
    assert_eq!(guest.lock_down(), 0);
    assert_eq!(guest.hvc(Call::SealCode as u32, &[symbol("scratch"), 4096, 0, 0]), 0);
    guest.on_each_cpu(assert_refused);
}
