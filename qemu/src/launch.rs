//! From a user's files to a machine that runs on their terminal.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use tempfile::TempDir;
use xomvisor_build::host::packages;
use xomvisor_build::installation::{self, Part};
use xomvisor_build::pack::MAX_INITRD_SIZE;
use xomvisor_build::{Artifacts, initramfs};
use xomvisor_guest_loader::command_line::{self, Additions};
use xomvisor_support::{cache, files, kernel_file};

pub use crate::boot::{Launch, Outcome};
use crate::config_file::ConfigFile;
use crate::{Machine, devices, distro};

/// What the user has asked for.
#[derive(Clone, Debug)]
pub struct Request {
    /// A kernel in any form, in place of the demo guest's.
    pub kernel: Option<PathBuf>,
    /// An initial RAM disk, in place of the demo guest's.
    pub initrd: Option<PathBuf>,
    /// Disk images.
    pub disks: Vec<PathBuf>,
    /// Additions to the kernel's command line.
    pub append: Vec<String>,
    /// The number of CPUs.
    pub smp: u32,
    /// RAM, in MiB.
    pub memory: u64,
    /// QEMU's CPU model.
    pub cpu: String,
    /// A device tree, or a part of one.
    pub config: Option<PathBuf>,
    /// The port on which to wait for a debugger.
    pub gdb: Option<u16>,
    /// What the demo guest is to run in place of its shell.
    pub command: Vec<OsString>,
}

/// What runs on the kernel.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Guest {
    /// BusyBox, unless the request has an initrd or a root of its own.
    Demo,
    /// Debian with systemd. Its disk comes first, and keeps no change.
    Distro,
}

impl Request {
    /// Checks every input, and makes the files that QEMU needs.
    pub fn prepare(&self) -> Result<Launch> {
        self.prepare_for(Guest::Demo, false)
    }

    /// The same, where [`Launch::into_command_line`] can leave the files.
    pub fn prepare_in_cache(&self) -> Result<Launch> {
        self.prepare_for(Guest::Demo, true)
    }

    /// Either of those, for either guest.
    pub fn prepare_for(&self, guest: Guest, in_cache: bool) -> Result<Launch> {
        let folder = if in_cache {
            let kept = cache::folder()?.join("dry-runs");
            files::make_folder(&kept)?;
            tempfile::Builder::new().prefix("run").tempdir_in(kept)?
        } else {
            tempfile::tempdir()?
        };
        packages::ensure(&[packages::RUN])?;
        let (request, packed_settings) = self.with_plain_files(guest, folder.path())?;
        request.launch(guest, folder, packed_settings)
    }

    /// The same request, with a plain file in `folder` for each input that is a pipe or a part of a pack. A
    /// pack's settings come back apart.
    fn with_plain_files(&self, guest: Guest, folder: &Path) -> Result<(Self, Option<ConfigFile>)> {
        let mut request = self.clone();
        let save = |name: &str, contents: &[u8]| {
            files::update(&folder.join(name), contents)?;
            anyhow::Ok(Some(folder.join(name)))
        };
        if let Some(file) = &self.initrd
            && !file.is_file()
        {
            request.initrd = save("given-initrd", &files::read_at_most(file, MAX_INITRD_SIZE)?)?;
        }
        let Some(file) = &self.kernel else { return Ok((request, None)) };
        let (image, packed) = kernel_file::load_with_pack(file)?;
        request.kernel = save("given-kernel", &image)?;
        let Some(packed) = packed else { return Ok((request, None)) };

        // A command needs the demo guest, and Debian has a root of its own.
        if guest == Guest::Demo && self.command.is_empty() {
            if !packed.command_line.is_empty() {
                request.append.insert(0, packed.command_line);
            }
            if request.initrd.is_none() && !packed.initrd.is_empty() {
                request.initrd = save("given-initrd", &packed.initrd)?;
            }
        }
        if packed.tree.is_empty() {
            return Ok((request, None));
        }
        Ok((request, Some(ConfigFile::from_bytes(file, packed.tree)?.without_machine()?)))
    }

    fn launch(
        &self,
        guest: Guest,
        folder: TempDir,
        packed_settings: Option<ConfigFile>,
    ) -> Result<Launch> {
        ensure!(
            self.command.is_empty() || !self.names_root(),
            "a COMMAND runs in the demo guest, and root= boots another system: leave one of them out"
        );
        ensure!(
            guest == Guest::Demo || self.initrd.is_none() && !self.names_root(),
            "--distro has its own root and initrd: leave it out to boot yours"
        );
        let config = self.config.as_deref().map(ConfigFile::open).transpose()?.or(packed_settings);
        let machine = self.machine(guest, &folder)?;
        let mut launch = Launch::new(machine, folder, &self.command)?;
        command_line::complete(Some(launch.machine.append.as_bytes()), Additions::default())?;
        if let Some(config) = config {
            let tree = launch.folder.path().join("tree.dtb");
            files::update(&tree, &config.for_machine(&launch.machine)?)?;
            launch.machine.dtb = Some(tree);
        }
        if let Some(port) = self.gdb {
            launch.machine.add(["-S".into(), "-gdb".into(), format!("tcp:127.0.0.1:{port}")]);
        }
        Ok(launch)
    }

    fn names_root(&self) -> bool {
        initramfs::names_root(&self.append.join(" "))
    }

    fn machine(&self, guest: Guest, folder: &TempDir) -> Result<Machine> {
        for file in self.initrd.iter().chain(&self.disks) {
            std::fs::File::open(file).with_context(|| format!("cannot read {}", file.display()))?;
        }
        let made = Artifacts(folder.path().to_owned());
        let mut machine = Machine::new(&made);
        match (&self.kernel, guest) {
            (Some(file), _) => std::fs::rename(file, &machine.kernel)?,
            (None, Guest::Demo) => machine.kernel = Part::Kernel.get()?,
            (None, Guest::Distro) => distro::write_kernel(&installation::project()?, &made)?,
        }
        machine.hypervisor = Some(Part::Hypervisor.get()?);
        let is_demo = guest == Guest::Demo && self.initrd.is_none() && !self.names_root();
        if guest == Guest::Distro {
            self.add_distro(&mut machine, &made)?;
        } else if is_demo {
            machine.initrd = Some(Part::Initramfs.get()?);
        } else {
            machine.initrd = self.initrd.clone();
        }
        for addition in &self.append {
            machine.append += &format!(" {addition}");
        }
        machine.smp = self.smp;
        machine.memory = self.memory;
        machine.cpu = self.cpu.clone();
        machine.add_smmu();
        for disk in &self.disks {
            machine.add_disk(disk);
        }
        if self.disks.is_empty() && is_demo {
            let disk = folder.path().join("disk");
            devices::make_demo_disk(&disk)?;
            machine.add_disk(&disk);
        }
        machine.add_network("");
        Ok(machine)
    }

    /// Adds Debian's disk. A kernel of the user's also needs an initrd, which then has no modules.
    fn add_distro(&self, machine: &mut Machine, made: &Artifacts) -> Result<()> {
        let project = installation::project()?;
        if self.kernel.is_some() {
            files::update(&made.initramfs(), &xomvisor_build::distro::initramfs(&project, None)?)?;
        }
        let mut disk = distro::root_disk(&project, &machine.kernel);
        if self.kernel.is_some() {
            disk = disk.context(
                "cannot make Debian's disk under your kernel: run --distro once without --kernel",
            );
        }
        machine.add_snapshot(&disk?);
        Ok(())
    }
}
