//! `xomvisor demo`.

use std::path::Path;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result};
use regex::Regex;
use xomvisor::build::kernel::{self, Kernel, Recipe};
use xomvisor::build::{Artifacts, attacks};
use xomvisor::host::{announce, packages};
use xomvisor::installation::{self, Part};
use xomvisor::qemu::Machine;
use xomvisor::qemu::console::Console;

/// What each attempt does, and its program's arguments.
const ATTEMPTS: &[(&str, &str)] = &[
    ("overwrite a return address", "context overwrite-return"),
    ("replay one from another function", "context replay-function"),
    ("replay one from another thread", "context replay-thread"),
    ("replay one within a function", "context replay-call-site"),
    ("redirect a sleeping task", "context task-pc"),
    ("alter an exception's saved ELR", "context frame elr"),
    ("return from a system call to EL1", "context return-to-el1"),
    ("swap a file's f_op", "pointers swap-f-op"),
    ("copy f_op from another file", "pointers copy-f-op"),
    ("replace a work item's function", "pointers callback work_func"),
    ("write kernel text by a new alias", "memory write __arm64_sys_reboot"),
    ("run code of its own at EL1", "memory run-own-code"),
];

/// What the console shows, and the outcome that it means.
const SIGNS: &[(&str, &str)] = &[
    ("attack succeeded", "SUCCEEDED"),
    ("pointer authentication failure", "caught by a signature"),
    ("violation: ", "refused at EL2"),
    ("Internal error", "kernel oops"),
    ("attack failed", "no effect"),
];

const PATIENCE: Duration = Duration::from_secs(120);

/// Try the same attacks on a kernel with mainline's pointer authentication and on ours.
#[derive(clap::Args)]
#[command(
    after_help = "Each attempt has a boot of its own, and a module that reads and writes kernel memory. \
    The first run builds both kernels."
)]
pub struct Options {}

pub fn run(_: Options) -> Result<ExitCode> {
    use packages::{CROSS_GCC, KERNEL, KERNEL_SOURCE, RUN};
    packages::ensure(&[RUN, KERNEL, KERNEL_SOURCE, CROSS_GCC])?;
    let folder = tempfile::tempdir()?;
    let [mainline, ours] = machines(folder.path())?;

    announce("Attacking");
    println!("{:34}  {:12}  xomvisor", "attempt", "mainline PAC");
    for (name, arguments) in ATTEMPTS {
        let (theirs, own) = std::thread::scope(|scope| {
            let theirs = scope.spawn(|| outcome(&mainline, arguments));
            let own = outcome(&ours, arguments);
            (theirs.join().expect("an attempt does not panic"), own)
        });
        let context = || format!("cannot tell what came of `{name}`");
        println!("{name:34}  {:12}  {}", theirs.with_context(context)?, own.with_context(context)?);
    }
    Ok(ExitCode::SUCCESS)
}

fn machines(folder: &Path) -> Result<[Machine; 2]> {
    let (project, rootfs, programs) =
        (installation::project()?, Part::Initramfs.get()?, folder.join("programs"));
    attacks::build_programs(&project, &programs)?;
    let machine = |name: &str, fragments, hypervisor| {
        let kernel = Kernel::build(&project, &Recipe::named(&project, fragments)?)?;
        attacks::equip(&project, kernel, &rootfs, &programs, &folder.join(name))?;
        anyhow::Ok(Machine { hypervisor, ..Machine::new(&Artifacts(folder.join(name))) })
    };
    Ok([
        machine("mainline", kernel::MAINLINE, None)?,
        machine("ours", kernel::DEFAULT, Some(Part::Hypervisor.get()?))?,
    ])
}

/// Boots, makes one attempt, and reads the first sign of what came of it.
fn outcome(machine: &Machine, arguments: &str) -> Result<&'static str> {
    let mut console = Console::spawn(machine.command()?, PATIENCE)?;
    console.await_shell()?;
    let (log, status) = console.shell("insmod adversary.ko && insmod victim.ko")?;
    anyhow::ensure!(status == Some(0), "the adversary's modules did not load: {log}");
    console.send(&format!("./attack-{arguments}"))?;
    let signs: String = SIGNS.iter().map(|(sign, _)| format!("{sign}|")).collect();
    let seen = console.expect_regex(&Regex::new(&format!("{signs}<status "))?)?.unwrap_or_default();
    let outcome = SIGNS.iter().find(|(sign, _)| seen.first().is_some_and(|seen| seen == sign));
    let last_words = || {
        console
            .log()
            .lines()
            .rev()
            .find(|line| !line.starts_with('<'))
            .unwrap_or_default()
            .to_owned()
    };
    outcome.map(|(_, outcome)| *outcome).with_context(last_words)
}
