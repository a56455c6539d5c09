//! `xomvisor run`.

use std::ffi::OsString;
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::{ExitCode, Stdio};

use anyhow::{Context, Result, bail};
use xomvisor::build::Artifacts;
use xomvisor::config_file::ConfigFile;
use xomvisor::host::{cache, files, packages};
use xomvisor::installation::Part;
use xomvisor::kernel_file;
use xomvisor::qemu::job::Job;
use xomvisor::qemu::supervisor::{self, End};
use xomvisor::qemu::{self, Machine, devices, option};

/// The exit status when the hypervisor has refused or halted the guest.
const STOPPED: u8 = 1;
/// The exit status when the machine stopped before the command had one.
const NO_STATUS: u8 = 125;
/// How much of the console is shown then.
const CONSOLE_LINES: usize = 30;

/// Boot a kernel under the hypervisor in QEMU: by default, the protected demo guest.
#[derive(clap::Args)]
#[command(
    after_help = "Leave with `exit`, or Ctrl-A then X. $XOMVISOR_QEMU chooses another QEMU.\n\n\
    Exit status: 0, or 1 if the hypervisor refused or halted the guest, or 2 for bad input. With a \
    COMMAND it is the command's, or 125 if the machine stopped first."
)]
pub struct Options {
    /// An Image, Image.gz, EFI zboot vmlinuz or vmlinux, protected or stock.
    #[arg(long, value_name = "FILE")]
    kernel: Option<PathBuf>,
    /// An initial RAM disk to use in place of the demo guest's.
    #[arg(long, value_name = "FILE", conflicts_with = "command")]
    initrd: Option<PathBuf>,
    /// A raw or .qcow2 disk image. The first is /dev/vda. [default: an empty one, at /mnt]
    #[arg(long, value_name = "FILE")]
    disk: Vec<PathBuf>,
    /// Add to the kernel's command line, after console=ttyAMA0.
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
    append: Vec<String>,
    /// The number of CPUs.
    #[arg(long, default_value_t = 2, value_parser = clap::value_parser!(u32).range(1..=8))]
    smp: u32,
    /// RAM, such as 512M or 4G. A plain number is in MiB.
    #[arg(long, default_value = "1G", value_parser = parse_size, value_name = "SIZE")]
    memory: u64,
    /// QEMU's CPU model.
    #[arg(long, default_value = qemu::DEFAULT_CPU)]
    cpu: String,
    /// A .dts, .dtso, .dtb or .dtbo. It is laid over QEMU's tree, or replaces it if it has /cpus.
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Wait for a debugger on this port of 127.0.0.1. [default: 1234]
    #[arg(long, value_name = "PORT", num_args = 0..=1, default_missing_value = "1234")]
    gdb: Option<u16>,
    /// Print the QEMU command instead. Files made for it stay in the cache.
    #[arg(long)]
    dry_run: bool,
    /// Run this in the demo guest, and return its output and status. One word is a line for the shell.
    #[arg(last = true)]
    command: Vec<OsString>,
}

/// In MiB.
fn parse_size(text: &str) -> Result<u64, String> {
    let (number, unit) =
        text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
    let scale = match unit.trim().to_lowercase().as_str() {
        "" | "m" | "mb" | "mib" => Some(1),
        "g" | "gb" | "gib" => Some(1024),
        _ => None,
    };
    let size =
        number.parse::<u32>().ok().zip(scale).map(|(number, scale)| u64::from(number) * scale);
    size.ok_or("give a whole number and M or G, such as 512M".into())
}

pub fn run(options: Options) -> Result<ExitCode> {
    packages::ensure(&[packages::RUN])?;
    let mut folder = if options.dry_run {
        let kept = cache::folder()?.join("dry-runs");
        files::make_folder(&kept)?;
        tempfile::Builder::new().prefix("run").tempdir_in(kept)?
    } else {
        tempfile::tempdir()?
    };
    let (mut machine, job) = assemble(&options, folder.path())?;
    if let Some(port) = options.gdb {
        machine.add(["-S".into(), "-gdb".into(), format!("tcp:127.0.0.1:{port}")]);
        eprintln!(
            "QEMU will wait for a debugger: gdb-multiarch -ex 'target remote 127.0.0.1:{port}'"
        );
    }
    if options.dry_run {
        let words = [vec![machine.qemu.clone().into()], machine.arguments()?].concat();
        let line = shlex::bytes::try_join(words.iter().map(|word| word.as_bytes()))?;
        std::io::stdout().write_all(&[&line[..], b"\n"].concat())?;
        folder.disable_cleanup(true);
        return Ok(ExitCode::SUCCESS);
    }
    boot(machine, job, &folder.path().join("console")).map(Into::into)
}

/// Checks every input, and makes in `folder` the files that QEMU needs.
fn assemble(options: &Options, folder: &Path) -> Result<(Machine, Option<Job>)> {
    let config = options.config.as_deref().map(ConfigFile::open).transpose()?;
    for file in options.initrd.iter().chain(&options.disk) {
        std::fs::File::open(file).with_context(|| format!("cannot read {}", file.display()))?;
    }
    let mut machine = Machine::new(&Artifacts(folder.to_owned()));
    match &options.kernel {
        Some(file) => files::update(&machine.kernel, &kernel_file::load(file)?)?,
        None => machine.kernel = Part::Kernel.get()?,
    }
    machine.hypervisor = Some(Part::Hypervisor.get()?);
    machine.initrd = Some(options.initrd.clone().map_or_else(|| Part::Initramfs.get(), Ok)?);
    machine.append = [&[machine.append][..], &options.append].concat().join(" ");
    (machine.smp, machine.memory, machine.cpu) = (options.smp, options.memory, options.cpu.clone());
    machine.add_smmu();
    options.disk.iter().for_each(|disk| machine.add_disk(disk));
    if options.disk.is_empty() && options.initrd.is_none() {
        devices::make_demo_disk(&folder.join("disk"))?;
        machine.add_disk(&folder.join("disk"));
    }
    machine.add_network("");

    let mut job = None;
    if !options.command.is_empty() {
        job = Some(Job::attach(&mut machine, &options.command, folder)?);
        // A panic must end the run. The user's own arguments come later, and win.
        machine.append.insert_str(0, "panic=-1 ");
        machine.add(["-no-reboot"]);
    }
    machine.modules()?;
    if let Some(config) = config {
        files::update(&folder.join("tree.dtb"), &config.for_machine(&machine)?)?;
        machine.dtb = Some(folder.join("tree.dtb"));
    }
    Ok((machine, job))
}

/// Runs the machine with its console copied to `log`, and returns our exit status.
fn boot(mut machine: Machine, mut job: Option<Job>, log: &Path) -> Result<u8> {
    let backend = if job.is_some() { "file,path=" } else { "stdio,signal=off,logfile=" };
    let mut console = option(backend, log);
    console.push(",id=console,mux=on");
    machine.add(["-chardev".into(), console]);
    machine.add(["-serial", "chardev:console", "-mon", "chardev=console"]);
    let mut command = machine.command()?;
    if job.is_some() {
        command.stdin(Stdio::null()).stdout(Stdio::null());
    }
    match supervisor::run(command, || job.as_mut().map_or(Ok(()), Job::relay))? {
        End::Signalled(signal) => return Ok(128 + signal),
        End::Exited(status) if !status.success() => bail!("QEMU failed ({status})"),
        End::Exited(_) => {}
    }

    let console = String::from_utf8_lossy(&files::read(log)?).into_owned();
    let lines: Vec<_> = console.lines().collect();
    let stopped = lines.last().is_some_and(|line| line.contains("[xomvisor] error: "));
    Ok(match job.map(|job| job.status()) {
        None => {
            if stopped {
                STOPPED
            } else {
                0
            }
        }
        Some(Some(status)) => status,
        Some(None) => {
            eprintln!("{}", lines[lines.len().saturating_sub(CONSOLE_LINES)..].join("\n"));
            eprintln!(
                "error: the machine stopped before the command ended; its last lines are above"
            );
            NO_STATUS
        }
    })
}
