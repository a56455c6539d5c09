//! The kernel's package, in a Debian that boots by EDK2 and GRUB.

use std::path::Path;
use std::process::Command;

use xomvisor::host::files;
use xomvisor::host::process::Run;
use xomvisor::qemu::devices;
use xomvisor_tests::{EDK2, built};

use super::*;

const APT: &str =
    "DEBIAN_FRONTEND=noninteractive apt-get -qq -o Dpkg::Use-Pty=0 --no-install-recommends";
const DISKS: [&str; 3] = ["root.img", "esp.img", "packages.img"];

/// Makes the disks in `folder`.
fn make_disks(folder: &Path) {
    let (out, packages) = (folder.join("kernel"), folder.join("packages"));
    let (status, _, errors) =
        xomvisor(&["kernel", "build", "--deb", "--out", out.to_str().unwrap()]);
    assert_eq!(status, 0, "{errors}");
    let package = errors.split_once("apt install ").unwrap().1.lines().next().unwrap();
    files::copy(package.as_ref(), &packages.join("protected.deb")).unwrap();
    files::copy_all(&built("test/booting"), &packages.join("booting")).unwrap();

    let [root, esp, image] = DISKS.map(|name| folder.join(name));
    Command::new("cp").arg(built("test/debian.img")).arg(root).read().unwrap();
    std::fs::File::create(esp).unwrap().set_len(64 << 20).unwrap();
    devices::make_disk(&image, 512 << 20, "packages", Some(&packages)).unwrap();
}

fn with_disks(folder: &Path) -> Setup {
    Setup::kernel("distro").with(|machine| {
        machine.add_smmu();
        DISKS.iter().for_each(|name| machine.add_disk(&folder.join(name)));
    })
}

/// Boots whatever the disks do.
fn power_on(folder: &Path) -> Linux {
    let setup = with_disks(folder).board("acpi=off").cpu("max,pauth-impdef=on,lpa2=off");
    let mut debian = Linux::log_in(Vm::start(setup.with_firmware(EDK2)));
    debian.run("mount LABEL=packages /mnt");
    debian
}

fn power_off(mut debian: Linux) {
    debian.send("poweroff");
    debian.finish();
}

fn is_protected(debian: &mut Linux) -> bool {
    debian.log().contains("[xomvisor] locked down")
        && debian.status("protections/checked_code") == 1
}

/// Gives the disks GRUB, and Debian's own kernel.
fn make_bootable(folder: &Path) {
    let mut debian = Linux::log_in(Vm::start(with_disks(folder)));
    for command in [
        "mount LABEL=packages /mnt && mkdir -p /boot/efi /etc/initramfs-tools/conf.d",
        "printf 'MODULES=list\\nRESUME=none\\n' > /etc/initramfs-tools/conf.d/small",
        &format!("{APT} install /mnt/booting/*.deb"),
        "printf 'virtio_pci\\nvirtio_blk\\next4\\n' >> /etc/initramfs-tools/modules && update-initramfs -u",
        // GRUB 2.12 crashes on a disk without a partition table.
        "echo type=U | sfdisk --quiet --label gpt /dev/vdb && udevadm settle",
        "mkfs.vfat /dev/vdb1 && mount /dev/vdb1 /boot/efi",
        "echo 'GRUB_TIMEOUT=0; GRUB_CMDLINE_LINUX=cryptomgr.notests' >> /etc/default/grub",
        "grub-install --target=arm64-efi --removable --no-nvram && update-grub",
    ] {
        debian.run(command);
    }
    power_off(debian);
}

#[test]
fn installing_it_protects_the_next_boot_and_removing_it_leaves_a_system_that_boots() {
    let folder = tempfile::tempdir().unwrap();
    let folder = folder.path();
    make_disks(folder);
    make_bootable(folder);

    let mut debian = power_on(folder);
    assert!(!is_protected(&mut debian));
    debian.run(&format!("{APT} install /mnt/protected.deb"));
    // dpkg takes this for an upgrade.
    debian.run("dpkg --install /mnt/protected.deb");
    let script = "/etc/initramfs-tools/scripts/init-top/mark";
    debian.run(&format!("printf '#!/bin/sh\\n[ \"$1\" ] || : > /run/mark\\n' > {script}"));
    debian.run(&format!(
        "chmod +x {script} && update-initramfs -u -k $(ls /lib/modules | grep xomvisor)"
    ));
    power_off(debian);

    let mut debian = power_on(folder);
    assert!(is_protected(&mut debian));
    debian.run("test -e /run/mark && modprobe veth");
    debian.assert_clean();
    let remove = format!("{APT} remove linux-image-$(uname -r)");
    debian.run("mkdir /aside && mv /boot/vmlinuz-*arm64 /aside");
    assert_matches(&debian.attempt(&remove).0, "the only kernel in /boot");
    debian.run(&format!("mv /aside/* /boot && {remove}"));
    assert_eq!(
        debian.run("ls /boot /lib/modules /etc/default/grub.d | grep -c xomvisor; true"),
        "0"
    );
    power_off(debian);

    assert!(!is_protected(&mut power_on(folder)));
}
