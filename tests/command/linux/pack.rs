//! `xomvisor pack`, under QEMU and U-Boot.

use super::*;

const QEMU: &str = "qemu-system-aarch64 -M virt,virtualization=on,gic-version=3 -cpu max,pauth-impdef=on \
    -smp 2 -m 512M -nic none -nographic";
const PACK: &str = r#"xomvisor pack --out packed --append 'console=ttyAMA0 from=pack' --config "$REPO/qemu/config/development.dtso""#;

fn assert_protected(console: &mut Console, command_line: &str) {
    console.await_shell().unwrap();
    let status =
        "cat /proc/cmdline; cd /sys/kernel/xomvisor/protections; cat hidden_keys dma_confinement";
    let (output, _) = shell(console, status);
    assert_eq!(output, format!("{command_line}\n1\n0\n"));
}

#[test]
fn qemu_boots_a_pack_with_its_settings_and_may_replace_its_command_line() {
    let desk = Desk::new();
    desk.run(PACK);
    assert_protected(
        &mut desk.boot(&format!("{QEMU} -kernel packed")),
        "console=ttyAMA0 from=pack",
    );
    assert_protected(
        &mut desk.boot(&format!("{QEMU} -kernel packed -append from=qemu")),
        "from=qemu",
    );
}

#[test]
fn u_boot_boots_a_pack_with_booti() {
    let desk = Desk::new();
    desk.run(PACK);
    // Not on a 2 MiB boundary, so U-Boot must move the whole of it.
    let mut console = desk.boot(&format!(
        "{QEMU} -bios /usr/lib/u-boot/qemu_arm64/u-boot.bin -device loader,file=packed,addr=0x40480000,force-raw=on"
    ));
    console.expect("Hit any key").unwrap();
    console.send("").unwrap();
    console.expect("=> ").unwrap();
    console.send("booti 0x40480000 - $fdtcontroladdr").unwrap();
    assert_protected(&mut console, "console=ttyAMA0 from=pack");
}

#[test]
fn a_cut_pack_or_a_part_given_twice_is_refused_at_boot() {
    let desk = Desk::new();
    desk.run(&format!("{PACK}; head -c 4000000 packed > cut; head -c 1000000 packed > shorter"));
    desk.run(&format!(r#"{QEMU} -M dumpdtb=dump; dtc -q -I dts "$REPO/qemu/config/development.dtso" -O dtb -o overlay
        fdtoverlay -i dump -o tree overlay"#));
    for (arguments, cause) in [
        ("cut", "cut short or damaged"),
        ("shorter", "cut short or damaged"),
        ("packed -device guest-loader,addr=0x50000000,kernel=cut", "both .* have a kernel"),
        ("packed -dtb tree", "both .* have settings"),
    ] {
        assert_matches(
            &desk.run(&format!("{QEMU} -kernel {arguments}")),
            &format!("error: .*{cause}"),
        );
    }
}

#[test]
fn settings_that_break_a_limit_are_refused_at_boot_however_the_pack_was_made() {
    use xomvisor_guest_loader::pack::{self, Parts};
    let desk = Desk::new();
    let name = "x".repeat(300);
    let node = format!(r#"xomvisor {{ compatible = "xomvisor,config"; {name}; }};"#);
    desk.run(&format!("echo '/dts-v1/; / {{ chosen {{ {node} }}; }};' | dtc -q -o settings"));
    let [hypervisor, config, kernel] =
        [built("xomvisor.bin"), desk.path("settings"), built("Image")]
            .map(|file| std::fs::read(file).unwrap());
    let parts = Parts {
        config: &config[..],
        bootargs: b"\0",
        kernel: &kernel,
        initrd: b"",
        ..Parts::default()
    };
    desk.write("packed", pack::write(&hypervisor, &parts).unwrap());
    assert_matches(&desk.run(&format!("{QEMU} -kernel packed")), "error: .*has a name at offset");
}

#[test]
fn pack_drops_nothing_and_overwrites_no_input() {
    let desk = Desk::new();
    desk.write("more.dts", r#"/dts-v1/; / { chosen { bootargs = "quiet"; }; };"#);
    desk.refuses(
        "xomvisor pack -o packed --config more.dts",
        "only /chosen/xomvisor: remove bootargs",
    );
    desk.refuses(r#"cp "$OUT/Image" .; xomvisor pack -o ./Image --kernel Image"#, "is an input");
    desk.run(r#"cmp Image "$OUT/Image"; test ! -e packed"#);
}

#[test]
fn a_packs_own_initrd_wins_over_the_boot_loaders_with_a_warning() {
    let desk = Desk::new();
    desk.run(&format!("{PACK}; echo junk > other"));
    let mut console = desk.boot(&format!("{QEMU} -kernel packed -initrd other"));
    assert_protected(&mut console, "console=ttyAMA0 from=pack");
    assert_matches(console.log(), "warning: the boot loader's initrd is ignored");
}

/// It is the way to ship a revocation for the package's `/boot/vmlinuz-*`.
#[test]
fn a_pack_can_be_checked_approved_for_run_and_given_new_settings() {
    let desk = Desk::new();
    let line = desk.run(
        r#"xomvisor pack -o vmlinuz --kernel "$OUT/Image" --initrd "$OUT/test/default/initramfs.cpio.gz" \
            --append from=pack --config "$OUT/test/default/settings.dts"
        cp "$OUT/test/default/modules/probe.ko" .; xomvisor check --no-audit vmlinuz probe.ko >&2
        xomvisor approve --kernel vmlinuz --key "$OUT/test/default/throwaway-key.pem" probe.ko"#,
    );
    let name = line.trim().strip_prefix("probe.ko: approved as ").unwrap();
    desk.run(&format!(
        r#"sed 's/module-keys/revoked-modules = {name}; &/' "$OUT/test/default/settings.dts" > new.dts
        xomvisor pack -o revoking --kernel vmlinuz --config new.dts"#
    ));
    assert_matches(
        &desk.attempt("xomvisor check --no-audit revoking probe.ko").output,
        "^revoking: ok.*\nprobe.ko: .*revokes it",
    );
    for command in [format!("{QEMU} -kernel revoking"), "xomvisor run --kernel revoking".into()] {
        let mut console = desk.boot(&command);
        console.await_shell().unwrap();
        let (output, _) =
            console.shell("cat /proc/cmdline; insmod linking.ko && insmod probe.ko").unwrap();
        assert_matches(&output, "(?s)from=pack.*probe: refused: the device tree revokes it");
    }
}
