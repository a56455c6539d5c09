//! What the architecture leaves to each CPU's maker, and the controls that Linux asks of EL2.

use xomvisor_abi::call::{Call, Status};
use xomvisor_abi::descriptor;
use xomvisor_tests::{Setup, assert_matches, built};

use super::*;

/// `mrs x0, S3_1_C15_C2_1`, which is a Cortex-A57's CPUECTLR_EL1.
const READ_CONTROL: u32 = 0xd539_f220;
const WRITE_ACTLR_EL1: u32 = 0xd518_1020;

fn hypervisor_code() -> Vec<u32> {
    let file = std::fs::read(built("xomvisor.bin")).unwrap();
    file.as_chunks().0.iter().copied().map(u32::from_le_bytes).collect()
}

#[test]
fn implementation_defined_registers_are_trapped() {
    let setup = || Setup::bare().cpu("cortex-a57");
    let mut guest = Bare::smp(setup().with_debugger());
    guest
        .on_each_cpu(|guest| assert_eq!(execute(guest, WRITE_ACTLR_EL1, 0).fault().esr, UNDEFINED));
    assert_matches(guest.log(), "violation: write to ACTLR_EL1");
    // QEMU 7.2 ignores HCR_EL2.TIDCP, and no QEMU keeps a value in ACTLR_EL2.
    assert_eq!(guest.on_every_cpu("$HCR_EL2 >> 20 & 1"), 1);
    assert!(hypervisor_code().iter().any(|word| word & !31 == 0xd51c_1020), "msr ACTLR_EL2");

    let mut native = Bare::boot(setup().native());
    [WRITE_ACTLR_EL1, READ_CONTROL]
        .into_iter()
        .for_each(|word| _ = execute(&mut native, word, 0).value());
}

#[test]
fn implementation_defined_registers_are_rejected_but_in_a_kernel_of_the_first_version() {
    let offset = (symbol("clean_cache") - symbol("image_start")) as usize;
    let setup = |version| {
        Setup::bare().edit_kernel(|file| {
            file[descriptor::OFFSET + 8] = version;
            file[descriptor::OFFSET + 12] = descriptor::SIZE as u8;
            file[offset..][..4].copy_from_slice(&READ_CONTROL.to_le_bytes());
        })
    };
    assert_matches(&setup(2).refusal(), "forbidden instruction `mrs x0, S3_1_C15_C2_1`");

    let mut guest = Bare::locked(setup(1));
    guest.write_code(scratch(0), &[READ_CONTROL]);
    assert_eq!(
        guest.hvc(Call::SealCode as u32, &[scratch(0), 4096, 0, 0]),
        Status::Rejected as i64
    );
}

/// No QEMU has the erratum, so this reads the code.
#[test]
fn every_broadcast_invalidation_of_a_tlb_is_repeated() {
    let (dsb_ish, second) = (0xd503_3b9f, 0xd50c_83bf);
    let code = hypervisor_code();
    // TLBI with a CRm of 3, which is for the inner shareable domain.
    let is_first = |word: u32| word & 0xfff8_ff00 == 0xd508_8300 && word != second;
    let sequels: Vec<_> =
        code.windows(4).filter(|run| is_first(run[0])).map(|run| &run[1..]).collect();
    assert!(!sequels.is_empty() && sequels.iter().all(|it| *it == [dsb_ish, second, dsb_ish]));
}

#[test]
fn smes_thread_register_is_enabled_and_a_unit_that_the_command_line_disowns_is_left_alone() {
    let controls = |arguments: &str| {
        let setup = Setup::bare().with(|machine| machine.append += arguments).with_debugger();
        // SCTLR_EL2.EnTP2, and then the traps of SME and of SVE. With VHE, those are fields that allow.
        let allowed = "($CPTR_EL2 >> 12 & 0x1000 | $CPTR_EL2 >> 8 & 0x100)";
        let traps = format!("($HCR_EL2 >> 34 & 1 ? {allowed} ^ 0x1100 : $CPTR_EL2 & 0x1100)");
        Bare::smp(setup).on_every_cpu(&format!("($SCTLR_EL2 >> 60 & 1) | {traps}"))
    };
    assert_eq!(["", " arm64.nosme", " arm64.nosve"].map(controls), [1, 0x1000, 0x101]);
}
