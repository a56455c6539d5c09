//! All that the measurements boot.

use std::path::{Path, PathBuf};

use anyhow::Result;
use tempfile::TempDir;
use xomvisor::build::{Artifacts, Project, bare_metal};
use xomvisor::host::packages;
use xomvisor::qemu::Machine;

use crate::server::Server;
use crate::systems::{self, Host, System};

pub struct Rig {
    pub qemu: PathBuf,
    pub plugin: PathBuf,
    pub artifacts: Artifacts,
    pub server: Server,
    kernels: PathBuf,
    folder: TempDir,
}

impl Rig {
    /// Builds the kernels and the hypervisors.
    pub fn build(project: &Project, artifacts: &Path, plugin: &Path, out: &Path) -> Result<Self> {
        packages::ensure(&[packages::RUN, packages::CROSS_GCC])?;
        let rig = Self {
            qemu: xomvisor::host::qemu::backported()?,
            plugin: plugin.into(),
            artifacts: Artifacts(artifacts.into()),
            server: Server::start()?,
            kernels: out.into(),
            folder: tempfile::tempdir()?,
        };
        systems::build_kernels(project, out)?;
        bare_metal::build_with(
            &project.root,
            "xomvisor-hypervisor",
            "bench-key-call",
            &rig.file("key-call.bin"),
        )?;
        Ok(rig)
    }

    /// A file that lasts as long as the rig.
    pub fn file(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// A system's `Image` or `vmlinux`.
    pub fn kernel(&self, system: &System, file: &str) -> PathBuf {
        self.kernels.join(system.kernel).join(file)
    }

    /// A machine with one CPU and no devices that boots a system's kernel, to the demo guest's shell.
    pub fn machine(&self, system: &System) -> Machine {
        let hypervisor = match system.host {
            Host::Nothing | Host::Kvm => None,
            Host::Xomvisor => Some(self.artifacts.hypervisor()),
            Host::KeyCall => Some(self.file("key-call.bin")),
        };
        let qemu = self.qemu.clone();
        let kernel = self.kernel(system, "Image");
        // A random layout changes how many page tables a fork copies, by up to a tenth of its cost.
        let append = "console=ttyAMA0 quiet norandmaps panic=-1".into();
        let mut machine =
            Machine { qemu, hypervisor, kernel, append, smp: 1, ..Machine::new(&self.artifacts) };
        machine.add(["-no-reboot"]);
        machine
    }
}
