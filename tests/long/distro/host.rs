//! A Debian that boots its own kernel by EDK2 and GRUB, with our packages on a disk beside it.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use tempfile::TempDir;
use xomvisor::host::files;
use xomvisor::host::process::Run;
use xomvisor::qemu::devices;
use xomvisor_tests::{EDK2, built};

use super::*;

pub const APT: &str =
    "DEBIAN_FRONTEND=noninteractive apt-get -qq -o Dpkg::Use-Pty=0 --no-install-recommends";

/// The settings in the kernel's package.
const SETTINGS: &str = r#"/dts-v1/;
    / { chosen { xomvisor { compatible = "xomvisor,config"; revoked-modules = <0 0 0 0 0 0 0 1>; }; }; };"#;

const CPU: &str = "max,pauth-impdef=on,lpa2=off";

const DISKS: [&str; 2] = ["root.img", "esp.img"];

/// What each host starts from.
pub struct Model {
    /// It has the disks, and `packages.img`.
    folder: PathBuf,
    /// The folder of `out/test/` with the kernel that gives the disks their boot loader.
    kernel: &'static str,
}

impl Model {
    /// `add_packages` puts ours in `packages/` of the folder that it is given.
    pub fn new(kernel: &'static str, add_packages: impl FnOnce(&Path)) -> Self {
        let folder = built("test").join(format!("host-{kernel}"));
        files::remove_folder(&folder).unwrap();
        add_packages(&folder);
        let [packages, disk] = ["packages", "packages.img"].map(|name| folder.join(name));
        files::copy_all(&built("test/packages"), &packages).unwrap();
        devices::make_disk(&disk, 1 << 30, "packages", Some(&packages)).unwrap();

        let [root, esp] = DISKS.map(|name| folder.join(name));
        Command::new("cp").arg(built("test/debian.img")).arg(root).read().unwrap();
        std::fs::File::create(esp).unwrap().set_len(256 << 20).unwrap();
        let model = Self { folder, kernel };
        make_bootable(model.with_disks(&model.folder));
        model
    }

    fn with_disks(&self, folder: &Path) -> Setup {
        Setup::kernel(self.kernel).with(|machine| {
            machine.add_smmu();
            for name in DISKS {
                machine.add_disk(&folder.join(name));
            }
            machine.add_snapshot(&self.folder.join("packages.img"));
        })
    }
}

static DISTRO: LazyLock<Model> = LazyLock::new(|| Model::new("distro", make_packages));

fn make_packages(folder: &Path) {
    let [out, packages, settings] =
        ["kernel", "packages", "settings.dts"].map(|it| folder.join(it));
    files::update(&settings, SETTINGS.as_bytes()).unwrap();
    let [out, settings] = [&out, &settings].map(|path| path.to_str().unwrap());
    let (status, _, errors) =
        xomvisor(&["kernel", "build", "--deb", "--settings", settings, "--out", out]);
    let made: Vec<_> = errors.lines().filter_map(|line| line.split_once("apt install ")).collect();
    assert!(status == 0 && made.len() == 2, "{errors}");
    for ((_, package), name) in made.iter().zip(["image.deb", "headers.deb"]) {
        files::copy(package.as_ref(), &packages.join(name)).unwrap();
    }
}

/// Gives the disks GRUB, and Debian's own kernel.
fn make_bootable(machine: Setup) {
    let mut debian = Linux::log_in(Vm::start(machine));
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

/// Its disks, which last from one boot to the next.
pub struct Host {
    disks: TempDir,
    model: &'static Model,
}

impl Host {
    /// One with the packages of the distribution's kernel.
    pub fn new() -> Self {
        Self::like(&DISTRO)
    }

    pub fn like(model: &'static Model) -> Self {
        let disks = tempfile::tempdir().unwrap();
        let originals = DISKS.map(|name| model.folder.join(name));
        Command::new("cp").args(originals).arg(disks.path()).read().unwrap();
        Self { disks, model }
    }

    /// Copies a file from the root disk of a host that is off, and returns the copy's path.
    pub fn fetch(&self, name: &str) -> PathBuf {
        let copy = self.disks.path().join(Path::new(name).file_name().unwrap());
        let request = format!("dump {name} \"{}\"", copy.display());
        let root = self.disks.path().join(DISKS[0]);
        Command::new("/sbin/debugfs").args(["-R", &request]).arg(root).read().unwrap();
        assert!(copy.exists(), "the host has no {name}");
        copy
    }

    /// A machine whose firmware starts `pack` itself, with no boot loader.
    pub fn machine_for(&self, pack: &Path) -> Setup {
        let setup = self.model.with_disks(self.disks.path()).native();
        setup.board("virtualization=on,acpi=off").cpu(CPU).with(|machine| {
            machine.kernel = pack.into();
            machine.add(["-bios", EDK2]);
        })
    }

    /// A machine that xomvisor can boot, and that starts whatever the disks do.
    pub fn machine(&self) -> Setup {
        let setup = self.model.with_disks(self.disks.path()).with_firmware(EDK2);
        setup.board("acpi=off").cpu(CPU)
    }
}

pub fn power_on(machine: Setup) -> Linux {
    let mut debian = Linux::log_in(Vm::start(machine));
    debian.run("mount -o ro LABEL=packages /mnt");
    debian
}

pub fn power_off(mut debian: Linux) {
    debian.send("poweroff");
    debian.finish();
}

pub fn is_protected(debian: &mut Linux) -> bool {
    debian.log().contains("[xomvisor] locked down")
        && debian.status("protections/checked_code") == 1
}
