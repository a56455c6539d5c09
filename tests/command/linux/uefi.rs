//! A pack of the protected kernel, started as an EFI application.

use xomvisor_tests::EDK2;

use super::*;

const QEMU: &str = "qemu-system-aarch64 -M virt,virtualization=on,gic-version=3,acpi=off \
    -cpu max,pauth-impdef=on,lpa2=off -smp 2 -m 512M -nic none -nographic";
/// The folder `esp`, as a disk.
const DISK: &str = "-drive if=virtio,format=raw,readonly=on,file=fat:esp";
const DEFAULT_PROGRAM: &str = "esp/EFI/BOOT/BOOTAA64.EFI";

/// A desk with `whole`, which has the demo guest, and `kernel`, which has no initrd.
fn with_packs() -> Desk {
    let desk = Desk::new();
    desk.run(
        r#"mkdir -p esp/EFI/BOOT esp/EFI/debian; cp "$OUT/initramfs.cpio.gz" esp/initrd
        xomvisor pack -o whole --append from=pack; xomvisor pack -o kernel --kernel "$OUT/Image""#,
    );
    desk
}

fn assert_protected(console: &mut Console, command_line: &str) {
    console.await_shell().unwrap();
    let status = "cat /proc/cmdline; cd /sys/kernel/xomvisor; cat protections/checked_code violations; nproc";
    assert_eq!(console.shell(status).unwrap().0, format!("{command_line}\n1\n0\n2\n"));
}

#[test]
fn edk2_starts_a_pack_with_its_command_line_and_initrd() {
    let desk = with_packs();
    let mut console = desk
        .boot(&format!("{QEMU} -bios {EDK2} -kernel kernel -initrd esp/initrd -append from=edk2"));
    assert_protected(&mut console, "from=edk2 initrd=initrd");
}

#[test]
fn edk2_starts_a_pack_from_a_disk() {
    let desk = with_packs();
    desk.run(&format!("cp whole {DEFAULT_PROGRAM}"));
    assert_protected(&mut desk.boot(&format!("{QEMU} -bios {EDK2} {DISK}")), "from=pack");
}

#[test]
fn grubs_linux_command_starts_a_pack() {
    let desk = with_packs();
    desk.run(&format!(r#"cp kernel esp; cp "$OUT/test/stock/grub.efi" {DEFAULT_PROGRAM}"#));
    desk.write("esp/EFI/debian/grub.cfg", "linux /kernel from=grub\ninitrd /initrd\nboot\n");
    let mut console = desk.boot(&format!("{QEMU} -bios {EDK2} {DISK}"));
    assert_protected(&mut console, "BOOT_IMAGE=/kernel from=grub");

    let mut console = desk.boot(&format!("{QEMU} -M acpi=on -bios {EDK2} {DISK}"));
    console.expect("(?s)error: firmware gives no device tree.*grub>").unwrap();
}

#[test]
fn u_boots_bootefi_starts_a_pack() {
    let desk = with_packs();
    desk.run("cp whole esp");
    let mut console =
        desk.boot(&format!("{QEMU} -bios /usr/lib/u-boot/qemu_arm64/u-boot.bin {DISK}"));
    console.expect("Hit any key").unwrap();
    console.send("").unwrap();
    console.expect("=> ").unwrap();
    let commands =
        "setenv bootargs from=u-boot; load virtio 0 0x44000000 whole; bootefi 0x44000000";
    console.send(commands).unwrap();
    assert_protected(&mut console, "from=u-boot");
}

/// The firmware's variables trust the test key that its package has.
#[test]
fn secure_boot_starts_only_a_signed_pack_and_with_its_own_command_line() {
    let desk = with_packs();
    desk.run(
        r"key=/usr/share/qemu-efi-aarch64/PkKek-1-snakeoil
        openssl rsa -in $key.key -passin pass:snakeoil -out key
        sbsign --key key --cert $key.pem --output signed whole 2>remarks
        if grep -i warning remarks; then exit 1; fi
        sed s/from=pack/from=evil/ signed > altered; cp /usr/share/AAVMF/AAVMF_VARS.snakeoil.fd variables",
    );
    let flash = "-drive if=pflash,format=raw,readonly=on,file=/usr/share/AAVMF/AAVMF_CODE.snakeoil.fd \
        -drive if=pflash,format=raw,snapshot=on,file=variables";
    let mut console = desk.boot(&format!("{QEMU} {flash} -kernel signed -append from=evil"));
    assert_protected(&mut console, "from=pack");
    assert_matches(console.log(), "command line is ignored, since Secure Boot is on");
    drop(console);
    for file in ["signed", "whole", "altered"] {
        desk.run(&format!("cp {file} {DEFAULT_PROGRAM}"));
        let mut console = desk.boot(&format!("{QEMU} {flash} {DISK}"));
        let outcome = console.expect("locked down|Access Denied|Security Violation").unwrap();
        assert_eq!(outcome[0] == "locked down", file == "signed");
    }
}
