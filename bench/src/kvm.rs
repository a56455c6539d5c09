//! KVM inside the same QEMU: Debian's kernel as the host, and Debian's QEMU as its monitor.

use std::process::Command;

use anyhow::{Context, Result};
use xomvisor::build::initramfs::Cpio;
use xomvisor::host::debian::{self, Archive};
use xomvisor::host::files;
use xomvisor::host::process::Run;
use xomvisor::qemu::Machine;

use crate::rig::Rig;
use crate::systems::KVM;

/// What the host loads, in order.
const MODULES: &str = "failover net_failover virtio_net virtio_blk llc stp bridge tun tap vhost_iotlb vhost vhost_net";

/// The host's command that starts the guest.
pub const START: &str = "/kvm/start </dev/console";

/// Writes the host's kernel and root file system.
pub fn write_host(rig: &Rig) -> Result<()> {
    let root = debian::unpack(Archive::Arm64, "linux-6.12", &["linux-image-6.12-arm64"], true)?;
    let all = files::list(&root)?;
    let find = |mark: &str| {
        let found = all.iter().find(|file| file.to_string_lossy().contains(mark));
        found.map(|file| root.join(file)).with_context(|| format!("Debian's kernel has no {mark}"))
    };
    files::link(&find("boot/vmlinuz-")?, &rig.file("kvm-kernel"))?;

    let mut archive = Cpio::default();
    for module in MODULES.split(' ') {
        let file = rig.file(&format!("{module}.ko.xz"));
        files::copy(&find(&format!("/{module}.ko.xz"))?, &file)?;
        Command::new("xz").arg("--decompress").arg(&file).read()?;
        archive.program(&format!("kvm/{module}.ko"), &files::read(&file.with_extension(""))?);
    }
    let monitor = debian::unpack_with_dependencies("qemu-arm64", &["qemu-system-arm"])?;
    archive.debian_programs(&monitor, &["qemu-system-aarch64"])?;
    archive.program("kvm/Image", &files::read(&rig.kernel(&KVM, "Image"))?);
    archive.program("kvm/rootfs", &files::read(&rig.file("rootfs"))?);
    archive.program("kvm/start", start_script(rig)?.as_bytes());
    let rootfs = [archive.finish_uncompressed(), files::read(&rig.artifacts.initramfs())?];
    files::update(&rig.file("kvm-rootfs"), &rootfs.concat())
}

/// Makes a machine boot the host in place of its guest.
pub fn insert_host(rig: &Rig, machine: &mut Machine) {
    machine.kernel = rig.file("kvm-kernel");
    machine.initrd = Some(rig.file("kvm-rootfs"));
    machine.options.push("virtualization=on".into());
    machine.memory *= 2;
}

/// The guest gets the host's disk, uncached, and its network through a bridge and vhost.
fn start_script(rig: &Rig) -> Result<String> {
    let mut guest = rig.machine(&KVM);
    guest.kernel = "/kvm/Image".into();
    guest.initrd = Some("/kvm/rootfs".into());
    guest.cpu = "host".into();
    guest.options.push("accel=kvm".into());
    guest.add(["-mem-prealloc", "-drive", "if=virtio,format=raw,cache=none,file=/dev/vda"]);
    guest.add(["-netdev", "tap,id=net,ifname=tap0,script=no,downscript=no,vhost=on"]);
    guest.add(["-device", "virtio-net-pci,netdev=net,romfile=,mac=52:54:00:00:00:02"]);
    let arguments: Vec<_> =
        guest.arguments()?.iter().map(|word| word.display().to_string()).collect();
    Ok(format!(
        "#!/bin/sh -e
        for module in {MODULES}; do insmod /kvm/$module.ko; done
        tunctl -t tap0; brctl addbr bridge
        for port in eth0 tap0; do brctl addif bridge $port; done
        for link in eth0 tap0 bridge; do ip link set $link up; done
        exec qemu-system-aarch64 {}\n",
        shlex::try_join(arguments.iter().map(String::as_str))?
    ))
}
