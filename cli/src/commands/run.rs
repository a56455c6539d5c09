//! `xomvisor run`.

use std::ffi::OsString;
use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use xomvisor::host::remark;
use xomvisor::qemu;
use xomvisor::qemu::launch::{Guest, Outcome, Request};
use xomvisor_guest_loader::machine::MAX_CPUS;

/// The exit status when the hypervisor has refused or halted the guest.
const STOPPED: u8 = 1;
/// The exit status when the machine stopped before the command had one.
const NO_STATUS: u8 = 125;
/// How much of the console is shown then.
const CONSOLE_LINES: usize = 30;
/// As in a shell, the exit status after a signal is this plus the signal's number.
const SIGNALLED: u8 = 128;

/// Boot a kernel under the hypervisor in QEMU: by default, the protected demo guest.
#[derive(clap::Args)]
#[command(
    after_help = "Leave with `exit`, or `poweroff` in Debian, or Ctrl-A then X. $XOMVISOR_QEMU chooses another QEMU.\n\n\
    Exit status: 0, or 1 if the hypervisor refused or halted the guest, or 2 for bad input. With a \
    COMMAND it is the command's, or 125 if the machine stopped first."
)]
pub struct Options {
    /// Boot Debian 13 with systemd in place of the demo guest. Its disk is /dev/vda, and keeps no change.
    #[arg(long, conflicts_with = "initrd")]
    distro: bool,
    /// An Image, Image.gz, EFI zboot vmlinuz or vmlinux, protected or stock. Or a pack, whose other parts are used too.
    #[arg(long, value_name = "FILE")]
    kernel: Option<PathBuf>,
    /// An initial RAM disk to use in place of the demo guest's.
    #[arg(long, value_name = "FILE", conflicts_with = "command")]
    initrd: Option<PathBuf>,
    /// A raw or .qcow2 disk image. The first is /dev/vda. [default: an empty one, at /mnt]
    #[arg(long, value_name = "FILE")]
    disk: Vec<PathBuf>,
    /// Add to the kernel's command line, after console=ttyAMA0. With root=, the demo guest's initrd is left out.
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
    append: Vec<String>,
    /// The number of CPUs.
    #[arg(long, default_value_t = 2, value_parser = clap::value_parser!(u32).range(1..=MAX_CPUS as i64))]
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
    /// Run this in the guest, and return its output and status. One word is a line for the shell.
    #[arg(last = true)]
    command: Vec<OsString>,
}

/// In MiB.
fn parse_size(text: &str) -> Result<u64, String> {
    const ADVICE: &str = "give a whole number and M or G, such as 512M";
    let digits = text.find(|letter: char| !letter.is_ascii_digit()).unwrap_or(text.len());
    let (number, unit) = text.split_at(digits);
    let scale = match unit.trim().to_lowercase().as_str() {
        "" | "m" | "mb" | "mib" => 1,
        "g" | "gb" | "gib" => 1024,
        _ => return Err(ADVICE.into()),
    };
    let number: u32 = number.parse().map_err(|_| ADVICE)?;
    Ok(u64::from(number) * scale)
}

pub fn run(options: Options) -> Result<ExitCode> {
    let Options {
        distro,
        kernel,
        initrd,
        disk,
        append,
        smp,
        memory,
        cpu,
        config,
        gdb,
        dry_run,
        command,
    } = options;
    let request =
        Request { kernel, initrd, disks: disk, append, smp, memory, cpu, config, gdb, command };
    let launch = request.prepare_for(if distro { Guest::Distro } else { Guest::Demo }, dry_run)?;
    if let Some(port) = gdb {
        remark(format_args!(
            "QEMU will wait for a debugger: gdb-multiarch -ex 'target remote 127.0.0.1:{port}'"
        ));
    }
    if dry_run {
        let mut line = launch.into_command_line()?;
        line.push(b'\n');
        std::io::stdout().write_all(&line)?;
        return Ok(ExitCode::SUCCESS);
    }
    let status = match launch.boot()? {
        Outcome::PoweredOff => 0,
        Outcome::Stopped => STOPPED,
        Outcome::Signalled(signal) => SIGNALLED + signal,
        Outcome::Status(status) => status,
        Outcome::NoStatus(console) => {
            let lines: Vec<_> = console.lines().collect();
            let first_shown = lines.len().saturating_sub(CONSOLE_LINES);
            remark(lines[first_shown..].join("\n"));
            remark(format_args!(
                "error: the machine stopped before the command ended; its last lines are above"
            ));
            NO_STATUS
        }
    };
    Ok(status.into())
}
