//! The warning for CPUs that lack FEAT_FPACCOMBINE.

use smccc::psci::{PSCI_AFFINITY_INFO_64, PSCI_CPU_OFF};
use xomvisor_tests::Setup;

use super::*;

/// `mrs x0, ID_AA64ISAR1_EL1` and `mrs x0, ID_AA64ISAR2_EL1`.
const READ_ISAR: [u32; 2] = [0xd538_0620, 0xd538_0640];
/// `mrs x0, MIDR_EL1`.
const READ_MIDR: u32 = 0xd538_0000;
/// `mrs x0, MPIDR_EL1`.
const READ_MPIDR: u32 = 0xd538_00a0;

/// The CPUs that the log names.
fn warned_of(guest: &Bare) -> Vec<u64> {
    let line = regex::Regex::new(r"warning: CPU (\d+) lacks FEAT_FPACCOMBINE").unwrap();
    line.captures_iter(guest.log()).map(|found| found[1].parse().unwrap()).collect()
}

/// Four CPUs that lack the feature.
fn lacking() -> Setup {
    Setup::bare().many_cpus(4).without_fpac()
}

/// Starts each CPU, and one of them a second time.
fn with_hotplug(setup: Setup) -> Bare {
    let mut guest = Bare::locked(setup);
    guest.start_cpu(2);
    guest.start_cpu(3);
    guest.begin(1, "call_hvc", &[PSCI_CPU_OFF.into()]);
    assert!((0..10_000).any(|_| guest.hvc(PSCI_AFFINITY_INFO_64, &[1, 0]) == 1));
    guest.start_cpu(1);
    guest
}

#[test]
fn the_summary_warns_exactly_if_the_cpu_lacks_fpaccombine() {
    // On QEMU 10 these have API, APA and APA3, each with the feature. On QEMU 7.2 the first two lack it.
    let mut cpus = vec!["max,pauth-impdef=on", "max,pauth-impdef=off", "cortex-a57"];
    if Setup::bare().has_cpu("neoverse-n2") {
        cpus.extend(["max,pauth-qarma3=on", "neoverse-v1", "neoverse-n2"]);
    }
    for cpu in cpus {
        let mut guest = Bare::boot(Setup::bare().cpu(cpu));
        let [isar1, isar2] = READ_ISAR.map(|read| execute(&mut guest, read, 0).value());
        let level = (isar1 >> 4 | isar1 >> 8 | isar2 >> 12) & 0xf;
        let expected = if (1..5).contains(&level) { vec![0] } else { vec![] };
        assert_eq!(warned_of(&guest), expected, "{cpu} has level {level}");
    }
}

#[test]
fn one_warning_of_fpaccombine_stands_for_cpus_that_are_alike() {
    assert_eq!(warned_of(&with_hotplug(lacking())), [0]);
}

#[test]
fn each_other_model_is_warned_of_once_when_it_lacks_fpaccombine() {
    // QEMU's CPUs are all alike, so this hypervisor takes each one's affinity for its model.
    let setup = lacking().edit_hypervisor(|code| {
        for word in code.as_chunks_mut().0 {
            let (instruction, register) =
                (u32::from_le_bytes(*word) & !31, u32::from(word[0] & 31));
            if instruction == READ_MIDR {
                *word = (READ_MPIDR | register).to_le_bytes();
            }
        }
    });
    assert_eq!(warned_of(&with_hotplug(setup)), [0, 1, 2, 3]);
}

#[test]
fn a_stock_kernel_gets_no_warning_of_fpaccombine() {
    assert_eq!(warned_of(&Bare::smp(lacking().stock())), [0; 0]);
}
