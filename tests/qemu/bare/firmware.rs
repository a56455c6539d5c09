//! The calls that reach firmware, with `firmware.s` at EL3.

use std::process::Command;

use smccc::arch::{SMCCC_ARCH_FEATURES, SMCCC_ARCH_SOC_ID};
use xomvisor::host::process::Run;
use xomvisor::qemu::option;
use xomvisor_abi::call::Call;
use xomvisor_tests::{LINEAR_MAP, Setup, assert_matches};

use super::*;

const RECORD: u64 = LINEAR_MAP + 0x7000_0000;
const WORKAROUNDS: [u32; 3] = [0x8000_8000, 0x8000_7fff, 0x8000_3fff];

fn boot(settings: &str) -> Bare {
    boot_on("cortex-a57", settings)
}

fn boot_on(cpu: &str, settings: &str) -> Bare {
    let setup = Setup::bare().cpu(cpu).board("secure=on,gic-version=2");
    let [object, flat] = ["firmware.o", "firmware.bin"].map(|name| setup.file(name));
    let source = concat!(env!("CARGO_MANIFEST_DIR"), "/qemu/bare/firmware.s");
    Command::new("llvm-mc-19")
        .args(if cpu.starts_with("max") { &["--defsym=MODERN=1"][..] } else { &[] })
        .args(["-triple=aarch64", "-filetype=obj", source, "-o"])
        .arg(&object)
        .read()
        .unwrap();
    Command::new("llvm-objcopy-19").args(["-O", "binary"]).args([&object, &flat]).read().unwrap();
    let setup = setup.with(|machine| {
        let hypervisor = option(
            "loader,addr=0x4fc00000,force-raw=on,file=",
            machine.hypervisor.as_ref().unwrap(),
        );
        machine.smp = 1;
        machine.add(["-bios".into(), flat.into(), "-device".into(), hypervisor]);
    });
    // QEMU takes a node called psci out of any tree for a machine with firmware.
    let power = r#"/ { power { compatible = "arm,psci-1.0"; method = "smc"; }; };"#;
    // The guest uses the first UART, even if it is the Secure one.
    let uart = "/ { /delete-node/ pl011@9040000; };";
    let node = format!(
        "/ {{ chosen {{ xomvisor {{ compatible = \"xomvisor,config\"; {settings} }}; }}; }};"
    );
    let mut guest = Bare::boot(setup.edit_tree(|source| source + power + uart + &node));
    assert_eq!(guest.lock_down(), 0);
    guest
}

#[test]
fn the_workarounds_that_firmware_has_reach_it_and_no_other_call_does() {
    let mut guest = boot("");
    let functions = [&WORKAROUNDS[..], &[SMCCC_ARCH_SOC_ID]].concat();
    let answers: Vec<_> =
        functions.iter().map(|it| guest.hvc(SMCCC_ARCH_FEATURES, &[(*it).into()])).collect();
    assert_eq!(answers, [1, 0, -1, -1]);
    for (function, forwarded) in functions.into_iter().zip([true, true, false, false]) {
        for conduit in ["call_hvc", "call_smc"] {
            guest.store(RECORD, 0);
            guest.call(conduit, &[function.into(), 0x1234]).value();
            let expected = if forwarded { 1 << 32 | u64::from(function) } else { 0 };
            assert_eq!(guest.load(RECORD), expected, "{function:#x}");
        }
    }
}

#[test]
fn a_vendors_call_reaches_firmware_only_if_it_is_listed() {
    let (listed, other) = (0x8200_0010, 0x8200_0011);
    let mut guest = boot(&format!("firmware-calls = <{listed}>;"));
    assert_matches(guest.log(), "trusted, and forwarded to firmware: 0x82000010\n");
    for conduit in ["call_hvc", "call_smc"] {
        for (function, recorded, x2) in
            [(listed, 0x1234 << 32 | listed, 0x7000_0000), (other, 0, 2)]
        {
            guest.store(RECORD, 0);
            let outcome = guest.call(conduit, &[function, 0x1234, 2]);
            assert_eq!((guest.load(RECORD), outcome.x[2]), (recorded, x2));
        }
    }
    let cpu_on = Setup::bare().config("firmware-calls = <0xc4000003>;");
    assert_matches(&cpu_on.refusal(), "firmware-calls cannot have 0xc4000003");
}

/// QEMU's CPU with SME, under the name of a C1-Pro of this version.
fn c1_pro(variant: u32, revision: u32) -> String {
    format!("{},midr={:#x}", xomvisor::qemu::DEFAULT_CPU, 0x410f_d8b0 | variant << 20 | revision)
}

#[test]
fn on_a_c1_pro_firmware_completes_each_invalidation_for_erratum_4193714() {
    for (cpu, expected) in [(c1_pro(1, 1), 0x8100_0010), (c1_pro(1, 3), 0)] {
        let mut guest = boot_on(&cpu, "");
        guest.store(RECORD, 0);
        assert_eq!(guest.hvc(Call::SealCode as u32, &[scratch(0), 4096, 0, 0]), 0);
        assert_eq!(guest.load(RECORD), expected);
    }
}

#[test]
fn a_c1_pro_whose_firmware_lacks_that_call_runs_a_protected_kernel_only_without_sme() {
    let setup = || Setup::bare().cpu(&c1_pro(0, 0));
    assert_matches(
        &setup().refusal(),
        "has erratum 4193714, and firmware has no workaround.*arm64.nosme",
    );
    Bare::locked(setup().with(|machine| machine.append += " arm64.nosme"));
    Bare::smp(setup().stock());
}
