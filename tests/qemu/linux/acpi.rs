//! Linux on a machine that only ACPI describes.

use xomvisor_tests::{Linux, assert_matches};

use super::*;

#[test]
fn a_protected_kernel_has_every_protection_and_keeps_what_firmware_says() {
    let setup = super::dma::with_disk(true).with(|machine| {
        machine.smp = 1;
        machine.add(["-smbios", "type=1,product=Acme"]);
    });
    let mut linux = with_adversary(setup.by_acpi(""));
    assert_matches(linux.log(), "(?s)ACPI: Interpreter enabled.*locked down");
    assert!(!linux.log().contains("ACPI Error") && !linux.log().contains("ACPI BIOS Error"));
    assert_matches(&linux.run("xomvisor status"), "^This machine is protected");
    assert_eq!(linux.run("head -c 2 /dev/vda"), "ZZ");
    assert_matches(&linux.run("cat /proc/interrupts"), r"[1-9]\d* +ITS-\S*MSI.*virtio0-req");
    assert_eq!(linux.run("ls /sys/bus/platform/devices | grep -c 'LNRO\\|QEMU'; true"), "0");
    assert_matches(linux.log(), "DMI: QEMU Acme");
    assert_reads_variables(&mut linux);
    linux.assert_clean();

    // The interrupt of the SMMU and that of the log both bring this line.
    super::dma::transfer(&mut linux, "dma-read xom_set_keys");
    linux.expect(r"<status \d+>\n");
    super::dma::await_violation(&mut linux, "DMA read at physical");
    assert_matches(&linux.run("dmesg"), r"violation: DMA read .* by device 00:01.0 of \\_SB.PCI0");

    // Its driver sends this signal to init, for which a task of the shell's cannot stand in.
    let presses = "awk '/ACPI:Ged/ { print $2 }' /proc/interrupts";
    assert_eq!(linux.run(presses), "0");
    linux.monitor("system_powerdown");
    linux.run(&format!("until [ $({presses}) = 1 ]; do sleep 0.1; done"));
    assert_matches(&linux.run("ls /sys/bus/acpi/drivers/tiny-power-button"), "PNP0C0C");
    assert_eq!(linux.status("auth_failures"), 0);
}

/// The language is there on every boot of EDK2's. A write must fail, and change nothing.
fn assert_reads_variables(linux: &mut Linux) {
    let variable = "/mnt/PlatformLang-8be4df61-93ca-11d2-aa0d-00e098032b8c";
    linux.run("mount -t efivarfs none /mnt");
    assert_matches(&linux.run(&format!("tail -c +5 {variable} | tr -d '\\0'")), "^en");
    assert_ne!(linux.attempt(&format!("rm -f {variable}")).1, Some(0));
    assert!(linux.run("ls /mnt | wc -l").parse::<u32>().unwrap() > 10);
}

#[test]
fn linux_runs_with_vhe() {
    let mut linux = Linux::boot(Setup::linux().with_vhe());
    assert_matches(linux.log(), "(?s)EL2 runs with VHE.*locked down");
    linux.run("insmod probe.ko && ./user-keys && echo 0 > /sys/devices/system/cpu/cpu1/online");
    linux.run("echo 1 > /sys/devices/system/cpu/cpu1/online && taskset 2 sleep 0.1");
    linux.assert_clean();
}
