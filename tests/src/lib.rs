//! What the integration tests drive QEMU with. `cargo xtask test` builds all that they boot.
//!
//! A test that needs a kernel built here is in a module called `linux`. The others run before that build.

pub mod acpi;
mod assemble;
mod bare;
mod debugger;
mod edits;
mod linux;
mod own_module;
mod patched;
mod secrets;
pub mod secure_boot;
pub mod selftests;
mod stage2;
pub mod sweep;
mod tpm;
mod vm;

use std::ops::{Deref, DerefMut};
use std::path::{Path, PathBuf};

use tempfile::TempDir;
use xomvisor::approve::Key;
use xomvisor::build::{Artifacts, attacks};
use xomvisor::qemu::{Machine, tree};

pub use assemble::assemble;
pub use bare::{Bare, Exception, LINEAR_MAP, Outcome, symbol};
pub use edits::{NOP, approver, module, replace_instruction, trust_any_code};
pub use linux::{Linux, shell};
pub use own_module::build_module;
pub use patched::PatchedLinux;
pub use secrets::{has_keys, key_halves, occurrences};
pub use stage2::{Mapping, Stage2};
pub use tpm::Tpm;
pub use vm::{TIMESTAMP, Vm};

/// Debian's UEFI firmware for QEMU.
pub const EDK2: &str = "/usr/share/qemu-efi-aarch64/QEMU_EFI.fd";

/// For another series of Linux, this names a folder that is like `out/`.
const OTHER_OUT: &str = "XOMVISOR_TEST_OUT";

/// With this, every machine that is given the hypervisor by itself runs it with VHE.
const ALWAYS_VHE: &str = "XOMVISOR_TEST_VHE";

/// Linux 7.3 leaves printing to a thread, so a message can come after the command that caused it. It does not
/// while it has a boot console. This one shows nothing, since it is the clock of QEMU's machine.
const PRINT_AT_ONCE: &str = " earlycon=pl011,0x9010000 keep_bootcon";

/// A file of the repository.
pub fn repository(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(name)
}

/// A file that `cargo xtask test` has built.
pub fn built(name: &str) -> PathBuf {
    let path = std::env::var_os(OTHER_OUT).map_or(repository("out"), Into::into).join(name);
    assert!(path.exists(), "out/{name} is missing: run the tests with `cargo xtask test`");
    path
}

/// A machine to boot, with a folder for the files that a test makes for it.
pub struct Setup {
    machine: Machine,
    folder: TempDir,
    firmware: Option<PathBuf>,
    /// The public half of the throwaway key that has approved the tests' modules.
    test_key: Option<[u8; 32]>,
}

impl Setup {
    /// The protected kernel, with the test programs in `/root`.
    pub fn linux() -> Self {
        Self::kernel("default")
    }

    /// A kernel with mainline's protection and no hypervisor, as a control.
    pub fn mainline() -> Self {
        Self::kernel("mainline").native()
    }

    /// The kernel in a folder of `out/test/`. Whatever else the settings say, they trust its throwaway key.
    pub fn kernel(name: &str) -> Self {
        let initrd = built(&format!("test/{name}/initramfs.cpio.gz"));
        Self::new(built(&format!("test/{name}/Image")), Some(initrd)).with_test_key_of(name)
    }

    /// Trusts the throwaway key in a folder of `out/test/`, if that has one.
    pub fn with_test_key_of(self, name: &str) -> Self {
        let key_file = attacks::key_file(&built(&format!("test/{name}")));
        Self { test_key: key_file.exists().then(|| Key::read_public(&key_file).unwrap()), ..self }
    }

    /// One of Debian's kernels, with the demo guest's root file system.
    pub fn debian(name: &str) -> Self {
        Self::new(built(&format!("test/stock/{name}")), Some(built("initramfs.cpio.gz")))
            .with(|machine| machine.append += " cryptomgr.notests")
    }

    /// Debian with systemd, on the kernel in a folder of `out/test/`. The disk keeps no change.
    pub fn distro(name: &str) -> Self {
        Self::kernel(name).with(|machine| {
            machine.add_smmu();
            machine.add_snapshot(&built("test/debian.img"));
            machine.add_network("");
        })
    }

    /// The bare-metal guest.
    pub fn bare() -> Self {
        Self::new(built("test/guest.bin"), None)
    }

    fn new(kernel: PathBuf, initrd: Option<PathBuf>) -> Self {
        let mut machine = Machine { kernel, initrd, ..Machine::new(&Artifacts(built(""))) };
        machine.append += " panic=-1";
        if std::env::var_os(OTHER_OUT).is_some() {
            machine.append += PRINT_AT_ONCE;
        }
        machine.add(["-no-reboot"]);
        let setup =
            Self { machine, folder: tempfile::tempdir().unwrap(), firmware: None, test_key: None };
        if std::env::var_os(ALWAYS_VHE).is_some() { setup.with_vhe() } else { setup }
    }

    /// Changes the machine.
    pub fn with(mut self, change: impl FnOnce(&mut Machine)) -> Self {
        change(&mut self.machine);
        self
    }

    /// Boots without the hypervisor.
    pub fn native(self) -> Self {
        self.with(|machine| machine.hypervisor = None)
    }

    /// Boots as a user would, with no setting that trusts the tests' modules.
    pub fn without_test_key(self) -> Self {
        Self { test_key: None, ..self }
    }

    /// Leaves the kernel to choose its boot console, since it can have only one.
    pub fn without_boot_console(self) -> Self {
        self.with(|machine| machine.append = machine.append.replace(PRINT_AT_ONCE, ""))
    }

    /// Starts this firmware at EL2, and loads nothing else.
    pub fn with_firmware(self, firmware: &str) -> Self {
        Self { firmware: Some(firmware.into()), ..self }
    }

    /// The command that runs it.
    pub fn command(&self) -> anyhow::Result<std::process::Command> {
        let Some(firmware) = &self.firmware else { return self.trusting()?.command() };
        let native = Machine { hypervisor: None, initrd: None, ..self.machine.clone() };
        let mut arguments = native.arguments()?;
        for flag in ["-kernel", "-append"] {
            let at =
                arguments.iter().position(|word| word == flag).expect("QEMU is given a kernel");
            arguments.drain(at..at + 2);
        }
        let mut command = xomvisor::host::process::tethered(&self.qemu);
        command.args(arguments).arg("-bios").arg(firmware);
        if !self.options.iter().any(|option| option.contains("virtualization=off")) {
            command.args(["-M", "virtualization=on"]);
        }
        Ok(command)
    }

    /// The machine, with the throwaway key in its tree. This comes last, when nothing else will change.
    fn trusting(&self) -> anyhow::Result<Machine> {
        let mut machine = self.machine.clone();
        if let Some(key) = &self.test_key
            && machine.hypervisor.is_some()
        {
            let dtb = self.file("trusting.dtb");
            tree::write_trusting(&machine, key, &dtb)?;
            machine.dtb = Some(dtb);
        }
        Ok(machine)
    }

    /// Adds options to `-M virt`.
    pub fn board(self, options: &str) -> Self {
        self.with(|machine| machine.options.push(options.into()))
    }

    /// Gives it many CPUs, which take turns on one thread. With more threads than cores, a fair lock crawls.
    pub fn many_cpus(self, count: u32) -> Self {
        self.with(|machine| {
            machine.smp = count;
            machine.add(["-accel", "tcg,thread=single"]);
        })
    }

    /// Offers 512 MiB more by virtio-mem, beside 1 GiB at boot.
    pub fn with_late_ram(self) -> Self {
        self.with(|machine| {
            machine.add(["-m", "1G,maxmem=2G", "-object", "memory-backend-ram,id=late,size=1G"]);
            machine.add(["-device", "virtio-mem-pci,memdev=late,requested-size=512M"]);
        })
    }

    /// Chooses the CPU.
    pub fn cpu(self, cpu: &str) -> Self {
        self.with(|machine| machine.cpu = cpu.into())
    }

    /// Whether this QEMU has a model of CPU.
    pub fn has_cpu(&self, name: &str) -> bool {
        let list = std::process::Command::new(&self.qemu).args(["-cpu", "help"]).output();
        String::from_utf8_lossy(&list.unwrap().stdout).split_whitespace().any(|word| word == name)
    }

    /// Chooses a CPU without FEAT_FPAC. A QEMU that is too old for Neoverse V1 has it on none.
    pub fn without_fpac(self) -> Self {
        if self.has_cpu("neoverse-v1") { self.cpu("neoverse-v1") } else { self }
    }

    /// Boots with an edited copy of QEMU's device tree, as source. Change the machine first.
    pub fn edit_tree(self, edit: impl FnOnce(String) -> String) -> Self {
        let dtb = self.file("tree.dtb");
        tree::compile(&edit(tree::generated(&self.machine).unwrap()), &dtb).unwrap();
        self.with(|machine| machine.dtb = Some(dtb))
    }

    /// Sets properties of `/chosen/xomvisor`. Change the machine first.
    pub fn config(self, properties: &str) -> Self {
        self.edit_tree(|source| format!("{source}\n/ {{ chosen {{ xomvisor {{ compatible = \"xomvisor,config\"; {properties} }}; }}; }};"))
    }

    /// A path in the test's own folder.
    pub fn file(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// Boots, expects xomvisor to refuse and power off, and returns its one error.
    pub fn refusal(self) -> String {
        let log = Vm::start(self).finish();
        let errors: Vec<_> =
            log.lines().filter_map(|line| line.strip_prefix("[xomvisor] error: ")).collect();
        assert!(log.lines().all(|line| line.starts_with("[xomvisor]")), "the guest ran");
        assert_eq!(errors.len(), 1, "{log}");
        errors[0].to_owned()
    }
}

impl Deref for Setup {
    type Target = Machine;

    fn deref(&self) -> &Machine {
        &self.machine
    }
}

impl DerefMut for Setup {
    fn deref_mut(&mut self) -> &mut Machine {
        &mut self.machine
    }
}

/// Runs the `xomvisor` command in `out/`. Returns its exit status, output and error output.
pub fn xomvisor(arguments: &[&str]) -> (i32, String, String) {
    let output = std::process::Command::new(built("bin/xomvisor"))
        .current_dir(built(""))
        .args(arguments)
        .output()
        .unwrap();
    let [out, errors] =
        [output.stdout, output.stderr].map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
    (output.status.code().unwrap(), out, errors)
}

/// Asserts that some text holds a match for a regular expression.
#[track_caller]
pub fn assert_matches(text: &str, pattern: &str) {
    assert!(
        regex::Regex::new(pattern).unwrap().is_match(text),
        "no match for {pattern:?} in:\n{text}"
    );
}
