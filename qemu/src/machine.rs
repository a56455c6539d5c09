//! The QEMU `virt` machine that xomvisor runs on.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

use xomvisor_build::Artifacts;
use xomvisor_build::host::qemu;
use xomvisor_support::process;

const RAM_BASE: u64 = 0x4000_0000;
const MIB: u64 = 1 << 20;
/// Where QEMU puts xomvisor and the device tree, by the load offset in xomvisor's header.
pub const HYPERVISOR_WINDOW: std::ops::Range<u64> = RAM_BASE + 252 * MIB..RAM_BASE + 256 * MIB;
/// Room after the kernel file for its zero-filled data, which saves xomvisor from moving it.
const KERNEL_SLACK: u64 = 2 * MIB;

/// The default CPU. QEMU's own PAC function is several times faster to emulate than QARMA.
pub const DEFAULT_CPU: &str = "max,pauth-impdef=on";

/// A machine and what it boots.
#[derive(Clone, Debug)]
pub struct Machine {
    /// The QEMU program.
    pub qemu: PathBuf,
    /// `xomvisor.bin`, or `None` to boot the kernel natively.
    pub hypervisor: Option<PathBuf>,
    /// The guest's kernel.
    pub kernel: PathBuf,
    /// Where the kernel is loaded. The initrd follows it.
    pub load_address: u64,
    /// The guest's initial RAM disk.
    pub initrd: Option<PathBuf>,
    /// The guest's command line.
    pub append: String,
    /// QEMU's `-cpu`.
    pub cpu: String,
    /// The number of CPUs.
    pub smp: u32,
    /// RAM, in MiB.
    pub memory: u64,
    /// Options after `-M virt`. Later ones win.
    pub options: Vec<String>,
    /// A device tree to use instead of QEMU's.
    pub dtb: Option<PathBuf>,
    /// Further arguments.
    pub extra: Vec<OsString>,
}

/// `prefix` and `value` as one argument, with the commas in `value` escaped.
pub fn option(prefix: &str, value: impl AsRef<OsStr>) -> OsString {
    let mut argument = prefix.as_bytes().to_vec();
    for &byte in value.as_ref().as_bytes() {
        if byte == b',' {
            argument.push(b',');
        }
        argument.push(byte);
    }
    OsString::from_vec(argument)
}

/// `$XOMVISOR_QEMU`, or else the host's QEMU.
pub fn program() -> PathBuf {
    if let Some(chosen) = std::env::var_os("XOMVISOR_QEMU") {
        return chosen.into();
    }
    if process::find(qemu::PROGRAM).is_none()
        && let Some(unpacked) = qemu::find()
    {
        return unpacked;
    }
    qemu::PROGRAM.into()
}

impl Machine {
    /// The demo guest under xomvisor, with no disk and no network.
    pub fn new(artifacts: &Artifacts) -> Self {
        Self {
            qemu: program(),
            hypervisor: Some(artifacts.hypervisor()),
            kernel: artifacts.kernel(),
            load_address: RAM_BASE + 2 * MIB,
            initrd: Some(artifacts.initramfs()),
            append: "console=ttyAMA0".into(),
            cpu: DEFAULT_CPU.into(),
            smp: 2,
            memory: 1024,
            options: vec!["gic-version=3".into()],
            dtb: None,
            extra: Vec::new(),
        }
    }

    /// Adds arguments.
    pub fn add(&mut self, arguments: impl IntoIterator<Item = impl Into<OsString>>) {
        self.extra.extend(arguments.into_iter().map(Into::into));
    }

    /// Where the kernel and the initrd are loaded, with their sizes.
    pub fn modules(&self) -> Result<Vec<(u64, u64)>> {
        let mut next = self.load_address;
        let mut place = |file: &Path, slack: u64| {
            let size =
                file.metadata().with_context(|| format!("cannot read {}", file.display()))?.len();
            if next < HYPERVISOR_WINDOW.end && next + size > HYPERVISOR_WINDOW.start {
                next = HYPERVISOR_WINDOW.end;
            }
            let address = next;
            next = (address + size + slack).next_multiple_of(2 * MIB);
            let needed = (address + size).max(HYPERVISOR_WINDOW.end) - RAM_BASE;
            ensure!(
                needed <= self.memory * MIB,
                "{} MiB of RAM is too little: give the machine at least {} MiB",
                self.memory,
                needed.div_ceil(MIB)
            );
            Ok((address, size))
        };
        let mut modules = vec![place(&self.kernel, KERNEL_SLACK)?];
        if let Some(initrd) = &self.initrd {
            modules.push(place(initrd, 0)?);
        }
        Ok(modules)
    }

    /// QEMU's arguments.
    pub fn arguments(&self) -> Result<Vec<OsString>> {
        let virtualization = if self.hypervisor.is_some() { "on" } else { "off" };
        let mut board = format!("virt,virtualization={virtualization}");
        for option in &self.options {
            board += &format!(",{option}");
        }
        let mut arguments: Vec<OsString> = Vec::new();
        let mut add = |flag: &str, value: OsString| arguments.extend([flag.into(), value]);
        add("-M", board.into());
        add("-cpu", (&self.cpu).into());
        add("-smp", self.smp.to_string().into());
        add("-m", format!("{}M", self.memory).into());
        add("-nic", "none".into());
        add("-kernel", self.hypervisor.as_ref().unwrap_or(&self.kernel).into());
        if let Some(dtb) = &self.dtb {
            add("-dtb", dtb.into());
        }
        if self.hypervisor.is_some() {
            for loader in self.guest_loaders()? {
                add("-device", loader);
            }
        } else {
            add("-append", (&self.append).into());
            if let Some(initrd) = &self.initrd {
                add("-initrd", initrd.into());
            }
        }
        arguments.push("-nographic".into());
        arguments.extend_from_slice(&self.extra);
        Ok(arguments)
    }

    /// The devices that load the guest's kernel and initrd for the hypervisor.
    fn guest_loaders(&self) -> Result<Vec<OsString>> {
        let modules = self.modules()?;
        let (address, _) = modules[0];
        let mut kernel = option(&format!("guest-loader,addr={address:#x},kernel="), &self.kernel);
        kernel.push(option(",bootargs=", &self.append));
        let mut loaders = vec![kernel];
        if let Some(initrd) = &self.initrd {
            let (address, _) = modules[1];
            loaders.push(option(&format!("guest-loader,addr={address:#x},initrd="), initrd));
        }
        Ok(loaders)
    }

    /// The command that runs it. QEMU does not outlive the thread that starts it.
    pub fn command(&self) -> Result<Command> {
        let mut command = process::tethered(&self.qemu);
        command.args(self.arguments()?);
        Ok(command)
    }
}
