//! A CPU or a device that fails under the hypervisor.

use xomvisor_abi::call::Call;
use xomvisor_tests::{Setup, assert_matches, has_keys, replace_instruction};

use super::*;

/// `tlbi vmalls12e1is`, which lockdown runs with the guest's state locked.
const INVALIDATE: (u32, u32) = (u32::MAX, 0xd50c_83df);
/// `msr VBAR_EL1`, and `msr VBAR_EL12` for VHE, without their register.
const SET_VECTORS: [u32; 2] = [0xd518_c000, 0xd51d_c000];
const SPIN: u32 = 0x1400_0000;
const UDF: u32 = 0;

/// Leaves the machine there to be looked at once it is off.
fn lingering(setup: Setup) -> Setup {
    setup.with(|machine| machine.add(["-no-shutdown"]))
}

/// A hypervisor that runs `instruction` in place of lockdown's invalidation.
fn with_lockdown_running(instruction: u32) -> Setup {
    Setup::bare().edit_hypervisors_function("11synchronize", |code| {
        replace_instruction(code, INVALIDATE, 0, instruction)
    })
}

fn assert_stops_and_wipes(guest: &mut Bare, call: Call, message: &str) {
    assert!(has_keys(guest));
    guest.send(&format!(
        "0 0 {:x} {:x} {:x}",
        symbol("call_hvc"),
        call as u32,
        symbol("image_start")
    ));
    guest.expect(message);
    assert!((0..1000).any(|_| !has_keys(guest)));
}

#[test]
fn a_panic_wipes_the_setter() {
    let setup = with_lockdown_running(UDF);
    let mut guest = Bare::boot(lingering(setup));
    assert_stops_and_wipes(&mut guest, Call::Lockdown, "error: internal fault");
}

#[test]
fn an_smmu_that_stops_answering_wipes_the_setter() {
    let mut guest = Bare::boot(lingering(Setup::bare().board("iommu=smmuv3").with_debugger()));
    // With its command queue moved to where there is nothing, it stops at the next command.
    let misplace = format!("set {{int}} {:#x} = 0xffff", SMMU_REGISTERS + 0x94);
    guest.debug(&["maintenance packet Qqemu.PhyMemMode:1", &misplace]);
    assert_stops_and_wipes(&mut guest, Call::Lockdown, "error: halting, because the SMMU");
}

#[test]
fn a_cpu_that_dies_with_the_guests_state_is_named_by_the_next_that_waits() {
    let setup = with_lockdown_running(SPIN);
    // A microsecond for each instruction, so that half a minute passes in a moment.
    let mut guest =
        Bare::smp(lingering(setup).with(|machine| machine.add(["-icount", "shift=10"])));
    guest.begin(1, "call_hvc", &[Call::Lockdown as u64, symbol("image_start")]);
    guest.call("count_down", &[1 << 20]).value();
    assert_stops_and_wipes(&mut guest, Call::Lockdown, "error: halting, because CPU 1 has stopped");
}

#[test]
fn a_cpu_that_dies_on_its_way_to_the_guest_stops_no_other() {
    let mut guest = Bare::boot(Setup::bare().with_debugger());
    // As firmware would that traps one of the registers which a starting CPU writes.
    let hypervisor = guest.summary_address("kept from the guest at");
    let code = guest.read_physical(hypervisor, 512 << 10);
    let words =
        (hypervisor..).step_by(4).zip(code.as_chunks().0.iter().copied().map(u32::from_le_bytes));
    let traps = words.filter(|(_, word)| SET_VECTORS.contains(&(word & !31)));
    let mut commands = vec!["maintenance packet Qqemu.PhyMemMode:1".to_owned()];
    commands.extend(traps.map(|(address, _)| format!("set {{int}} {address:#x} = {SPIN:#x}")));
    guest.debug(&commands.iter().map(String::as_str).collect::<Vec<_>>());

    let entry = guest.physical(symbol("secondary_entry"));
    assert_eq!(guest.hvc(smccc::psci::PSCI_CPU_ON_64, &[1, entry, 1]), 0);
    guest.call("count_down", &[1 << 26]).value();
    assert_eq!(guest.hvc(smccc::psci::PSCI_AFFINITY_INFO_64, &[1, 0]), 2, "ON_PENDING");
    assert_eq!(guest.lock_down(), 0);
    assert_matches(guest.log(), "warning: CPU 1 was started and has not arrived");
}
