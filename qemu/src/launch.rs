//! From a user's files to a machine that runs on their terminal.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::process::Stdio;

use anyhow::{Context, Result, bail, ensure};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use tempfile::TempDir;
use xomvisor_build::host::packages;
use xomvisor_build::installation::{self, Part};
use xomvisor_build::{Artifacts, initramfs};
use xomvisor_support::{cache, files, kernel_file};

use crate::config_file::ConfigFile;
use crate::job::Job;
use crate::supervisor::{self, End};
use crate::{Machine, devices, distro, option};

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

/// A machine that is ready to boot, with the files that were made for it.
pub struct Launch {
    machine: Machine,
    job: Option<Job>,
    folder: TempDir,
}

/// How a boot ended.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// The guest or the user turned the machine off.
    PoweredOff,
    /// The hypervisor refused or halted the guest.
    Stopped,
    /// This process got a signal.
    Signalled(u8),
    /// The command ended with this status.
    Status(u8),
    /// The machine stopped before the command ended. This is all that its console showed.
    NoStatus(String),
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
        ensure!(
            self.command.is_empty() || !self.names_root(),
            "a COMMAND runs in the demo guest, and root= boots another system: leave one of them out"
        );
        ensure!(
            guest == Guest::Demo || self.initrd.is_none() && !self.names_root(),
            "--distro has its own root and initrd: leave it out to boot yours"
        );
        let config = self.config.as_deref().map(ConfigFile::open).transpose()?;
        let mut machine = self.machine(guest, &folder)?;
        let mut job = None;
        if !self.command.is_empty() {
            job = Some(Job::attach(&mut machine, &self.command, folder.path())?);
            // A panic must end the run. The user's own arguments come later, and win.
            machine.append.insert_str(0, "panic=-1 ");
            machine.add(["-no-reboot"]);
        }
        machine.modules()?;
        if let Some(config) = config {
            let tree = folder.path().join("tree.dtb");
            files::update(&tree, &config.for_machine(&machine)?)?;
            machine.dtb = Some(tree);
        }
        if let Some(port) = self.gdb {
            machine.add(["-S".into(), "-gdb".into(), format!("tcp:127.0.0.1:{port}")]);
        }
        Ok(Launch { machine, job, folder })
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
            (Some(file), _) => files::update(&machine.kernel, &kernel_file::load(file)?)?,
            (None, Guest::Demo) => machine.kernel = Part::Kernel.get()?,
            (None, Guest::Distro) => distro::write_kernel(&installation::project()?, &made)?,
        }
        machine.hypervisor = Some(Part::Hypervisor.get()?);
        let is_demo = guest == Guest::Demo && self.initrd.is_none() && !self.names_root();
        if guest == Guest::Distro {
            self.add_distro(&mut machine, &made)?;
        } else {
            machine.initrd =
                if is_demo { Some(Part::Initramfs.get()?) } else { self.initrd.clone() };
        }
        machine.append = [&[machine.append][..], &self.append].concat().join(" ");
        (machine.smp, machine.memory, machine.cpu) = (self.smp, self.memory, self.cpu.clone());
        machine.add_smmu();
        self.disks.iter().for_each(|disk| machine.add_disk(disk));
        if self.disks.is_empty() && is_demo {
            let disk = folder.path().join("disk");
            devices::make_demo_disk(&disk)?;
            machine.add_disk(&disk);
        }
        machine.add_network("");
        Ok(machine)
    }

    /// A kernel of the user's comes with no modules.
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

impl Launch {
    /// The command that boots it, for a shell. Its files stay.
    pub fn into_command_line(mut self) -> Result<Vec<u8>> {
        let words = [vec![self.machine.qemu.clone().into()], self.machine.arguments()?].concat();
        let line = shlex::bytes::try_join(words.iter().map(|word| word.as_bytes()))?;
        self.folder.disable_cleanup(true);
        Ok(line)
    }

    /// Runs it to its end.
    pub fn boot(self) -> Result<Outcome> {
        let Self { mut machine, mut job, folder } = self;
        let log = folder.path().join("console");
        let backend = if job.is_some() { "file,path=" } else { "stdio,signal=off,logfile=" };
        let mut console = option(backend, &log);
        console.push(",id=console,mux=on");
        machine.add(["-chardev".into(), console]);
        machine.add(["-serial", "chardev:console", "-monitor", "chardev:console"]);
        let mut command = machine.command()?;
        if job.is_some() {
            command.stdin(Stdio::null()).stdout(Stdio::null());
        }
        match supervisor::run(command, || job.as_mut().map_or_else(check_reader, Job::relay))? {
            End::Signalled(signal) => return Ok(Outcome::Signalled(signal)),
            End::Exited(status) if !status.success() => bail!("QEMU failed ({status})"),
            End::Exited(_) => {}
        }

        let console = String::from_utf8_lossy(&files::read(&log)?).into_owned();
        let last_line = console.lines().last().unwrap_or_default();
        Ok(match job.map(|job| job.status()) {
            Some(Some(status)) => Outcome::Status(status),
            Some(None) => Outcome::NoStatus(console),
            None if last_line.contains("[xomvisor] error: ") => Outcome::Stopped,
            None => Outcome::PoweredOff,
        })
    }
}

/// Fails as a write would, if our output is a pipe that its reader has closed. QEMU ignores that.
fn check_reader() -> Result<()> {
    let output = std::io::stdout();
    let mut watched = [PollFd::new(&output, PollFlags::empty())];
    // A signal may interrupt it, and the next call looks again.
    let _ = poll(&mut watched, Some(&Timespec::default()));
    if watched[0].revents().contains(PollFlags::ERR) {
        return Err(std::io::Error::from(std::io::ErrorKind::BrokenPipe).into());
    }
    Ok(())
}
