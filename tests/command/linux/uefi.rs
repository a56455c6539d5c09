//! A pack of the protected kernel, started as an EFI application.

use xomvisor_tests::{EDK2, secure_boot};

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
    assert_eq!(shell(console, status).0, format!("{command_line}\n1\n0\n2\n"));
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
    assert_protected(&mut console, "BOOT_IMAGE=/kernel from=grub");
    assert_matches(console.log(), "ACPI: Interpreter enabled");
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

/// Firmware with Secure Boot on.
fn flash() -> String {
    secure_boot::flash() + " -device virtio-rng-pci"
}

/// Makes `signed` from a pack.
fn sign(desk: &Desk, pack: &str) {
    let remarks = secure_boot::sign(&desk.path(pack), &desk.path("signed"));
    assert!(!remarks.to_lowercase().contains("warning"), "{remarks}");
}

#[test]
fn secure_boot_starts_only_a_signed_pack_and_with_its_own_command_line() {
    let desk = with_packs();
    sign(&desk, "whole");
    desk.run("sed s/from=pack/from=evil/ signed > altered");
    let mut console = desk.boot(&format!("{QEMU} {} -kernel signed -append from=evil", flash()));
    assert_protected(&mut console, "lockdown=integrity module.sig_enforce=1 from=pack");
    assert_matches(console.log(), "command line is ignored, since Secure Boot is on");
    drop(console);
    for file in ["signed", "whole", "altered"] {
        desk.run(&format!("cp {file} {DEFAULT_PROGRAM}"));
        let mut console = desk.boot(&format!("{QEMU} {} {DISK}", flash()));
        let outcome = console.expect("locked down|Access Denied|Security Violation").unwrap();
        assert_eq!(outcome[0] == "locked down", file == "signed");
    }
}

#[test]
fn secure_boot_locks_debians_kernel_down_in_a_pack_too() {
    let desk = Desk::new();
    desk.run(
        r#"xomvisor pack -o debian --kernel "$OUT/test/stock/6.12" --initrd "$OUT/initramfs.cpio.gz" \
            --append 'cryptomgr.notests module.sig_enforce=0'"#,
    );
    sign(&desk, "debian");
    for (firmware, expected) in
        [(flash(), r"\[integrity\].*\nY"), (format!("-bios {EDK2}"), r"\[none\].*\nN")]
    {
        let mut console = desk.boot(&format!("{QEMU} {firmware} -kernel signed"));
        console.await_shell().unwrap();
        let status = "mount -t securityfs none /mnt; cat /mnt/lockdown /sys/module/module/parameters/sig_enforce";
        assert_matches(&shell(&mut console, status).0, expected);
    }
}

#[test]
fn under_secure_boot_an_unsigned_tree_gives_no_weakening_setting_and_no_seed() {
    let desk = Desk::new();
    desk.run(r#"xomvisor pack -o plain --kernel "$OUT/test/guest.bin""#);
    sign(&desk, "plain");
    let boot = |firmware: &str, properties: &str| {
        let node = format!(
            r#"/ {{ chosen {{ xomvisor {{ compatible = "xomvisor,config"; {properties} }}; }}; }};"#
        );
        desk.write("more", node);
        desk.run(&format!("{QEMU} {firmware} -M dumpdtb=dump; dtc -q -I dtb dump | cat - more | dtc -q -o tree -O dtb"));
        let mut console = desk.boot(&format!("{QEMU} {firmware} -dtb tree -kernel signed"));
        console.expect(r"(?s)\[xomvisor\].*(ready at|error: [^\n]*\n)").unwrap().remove(0)
    };
    let test_keys = format!("test-keys = [{}];", "11".repeat(48));
    assert_matches(&boot(&flash(), &test_keys), "error: .*test-keys weakens the protection");
    assert_matches(
        &boot(&format!("-bios {EDK2}"), &test_keys),
        "(?s)TEST KEYS.*entropy from the device tree.*ready at",
    );
    assert_matches(
        &boot(&flash(), r#"modules = "deny";"#),
        "(?s)signature does not cover the device tree.*entropy from UEFI.*modules: deny.*ready at",
    );

    // A pack with its own tree takes no device from that one either.
    desk.run(r#"xomvisor pack -o own --kernel plain --dtb dump"#);
    sign(&desk, "own");
    desk.run(
        r#"cp dump tree; fdtput -t s tree /fw-cfg@9020000 compatible arm,sp805 qemu,fw-cfg-mmio"#,
    );
    let mut console = desk.boot(&format!("{QEMU} {} -dtb tree -kernel signed", flash()));
    console.expect("(?s)Secure Boot is on.*hidden, since [^\n]*fw-cfg.*ready at").unwrap();
    assert!(!console.log().contains("does not cover"));
}

#[test]
fn under_secure_boot_a_pack_with_its_own_tree_takes_no_unsigned_initrd_or_command_line() {
    let desk = with_packs();
    desk.run(&format!(
        "{QEMU} -bios {EDK2} -M dumpdtb=dump; xomvisor pack -o own --kernel kernel --dtb dump"
    ));
    for (pack, fate, end) in
        [("kernel", "used", "Run /init"), ("own", "ignored", "Unable to mount root")]
    {
        sign(&desk, pack);
        let mut console = desk.boot(&format!(
            "{QEMU} {} -kernel signed -initrd esp/initrd -append loglevel=7",
            flash()
        ));
        let warnings = format!(
            "(?s)initrd has no signature, and is {fate}.*line has no signature, and is {fate}"
        );
        console.expect(&warnings).unwrap();
        assert_eq!(console.expect("Run /init|Unable to mount root").unwrap()[0], end);
    }
}

/// U-Boot keeps its variables in RAM, each as its vendor's GUID, its name and its value.
#[test]
fn firmware_is_asked_to_clear_ram_at_the_next_boot() {
    use xomvisor_tests::{Setup, Vm};
    const NAME: &str = "MemoryOverwriteRequestControl";
    let desk = Desk::new();
    desk.run(r#"xomvisor pack -o plain --kernel "$OUT/test/guest.bin""#);
    let loader =
        xomvisor::qemu::option("loader,addr=0x44000000,force-raw=on,file=", desk.path("plain"));
    let setup = Setup::bare().with_firmware("/usr/lib/u-boot/qemu_arm64/u-boot.bin");
    let mut vm = Vm::start(setup.with(|machine| {
        machine.memory = 256;
        machine.add(["-device".into(), loader]);
    }));
    vm.expect("Hit any key");
    vm.send("");
    vm.expect("=> ");
    let size = desk.path("plain").metadata().unwrap().len();
    vm.send(&format!(
        "setenv -e -guid e20939be-32d4-41be-a150-897f85d49829 -bs -rt {NAME} =0x00; bootefi 0x44000000:{size:x}"
    ));
    vm.expect("ready at");
    // U-Boot's size, attributes and time tell its entry from the copy that the hypervisor took before.
    let mut head = vec![1, 0, 0, 0, 6, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0];
    head.extend(0x2998_d485_7f89_50a1_41be_32d4_e209_39be_u128.to_le_bytes());
    head.extend(NAME.encode_utf16().chain([0]).flat_map(u16::to_le_bytes));
    let ram = vm.read_physical(0x4000_0000, 256 << 20);
    let values =
        Vec::from_iter(memchr::memmem::find_iter(&ram, &head).map(|at| ram[at + head.len()]));
    assert!(values.contains(&1) && !values.contains(&0), "{values:?}");
}
