//! `xomvisor doctor`.

use std::process::{Command, ExitCode};

use anyhow::Result;
use xomvisor::host::packages::{self, Need};
use xomvisor::host::process::Run;
use xomvisor::host::rust::{self, Toolchain};
use xomvisor::{installation, qemu};

/// The oldest QEMU that the tests run on.
const OLDEST_QEMU: [u32; 2] = [7, 2];

/// Say what is missing on this host, and how to get it. Changes nothing.
#[derive(clap::Args)]
#[command(after_help = "Exit status: 0 if `xomvisor run` has all that it needs, and 1 if not.")]
pub struct Options {}

pub fn run(_: Options) -> Result<ExitCode> {
    use packages::{CROSS_GCC, KERNEL, KERNEL_SOURCE, LINK, RUN};
    let mut to_run = vec![RUN];
    match installation::prebuilt() {
        Some(artifacts) => {
            println!("The hypervisor and the demo guest are in {}", artifacts.0.display())
        }
        None => {
            println!("The hypervisor and the demo guest are built on first use");
            to_run.extend([LINK, KERNEL, KERNEL_SOURCE]);
            to_run.extend(Toolchain::find().is_none().then_some(rust::DEBIAN));
        }
    }
    let tasks: [(&str, &[&[Need]]); 3] = [
        ("run and pack", &to_run),
        ("kernel build", &[KERNEL, KERNEL_SOURCE]),
        ("demo", &[RUN, KERNEL, KERNEL_SOURCE, CROSS_GCC]),
    ];
    for (task, needs) in tasks {
        let missing: Vec<_> = packages::missing(needs).iter().map(|need| need.evidence).collect();
        match &missing[..] {
            [] => println!("ok       {task}"),
            _ => println!("MISSING  {task}: {}", missing.join(", ")),
        }
    }
    let qemu_is_fit = report_qemu();

    let all = packages::missing(&tasks.map(|(_, needs)| needs).concat());
    if !all.is_empty() {
        let names: Vec<_> = all.iter().map(|need| need.package).collect();
        println!("\nOn Debian 12: sudo apt-get install {}", names.join(" "));
        println!("On other systems, install the packages that have those files.");
    }
    Ok(u8::from(!qemu_is_fit || !packages::missing(&to_run).is_empty()).into())
}

fn report_qemu() -> bool {
    let text = Command::new(qemu::program()).arg("--version").read().unwrap_or_default();
    let version = text.split_once("version ").and_then(|(_, rest)| rest.split_whitespace().next());
    let numbers = version.unwrap_or_default().split('.').map_while(|part| part.parse::<u32>().ok());
    let is_fit = numbers.ge(OLDEST_QEMU);
    let [major, minor] = OLDEST_QEMU;
    match version {
        Some(version) if is_fit => println!("ok       QEMU {version}"),
        Some(version) => println!("TOO OLD  QEMU {version}: install {major}.{minor} or later"),
        None => println!("MISSING  QEMU: {} does not run", qemu::program().display()),
    }
    is_fit
}
