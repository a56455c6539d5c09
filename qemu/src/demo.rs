//! The same attacks on a kernel with mainline's pointer authentication, on one with kCFI too, and on ours.

use std::time::Duration;

use anyhow::{Result, bail};
use regex::Regex;
use tempfile::TempDir;
use xomvisor_build::host::packages::{
    self, CLANG, CROSS_GCC, KERNEL, KERNEL_SOURCE, Need, RUN, TREES,
};
use xomvisor_build::installation::{self, Part};
use xomvisor_build::kernel::{self, Kernel, Recipe};
use xomvisor_build::{Artifacts, attacks};
use xomvisor_support::files;

use crate::Machine;
use crate::config_file::ConfigFile;
use crate::console::Console;

/// What it needs of the host.
pub const NEEDS: &[&[Need]] = &[RUN, TREES, KERNEL, CLANG, KERNEL_SOURCE, CROSS_GCC];

/// What each attempt does, and its program's arguments.
pub const ATTEMPTS: &[(&str, &str)] = &[
    ("overwrite a return address", "context overwrite-return"),
    ("replay one from another function", "context replay-function"),
    ("replay one from another thread", "context replay-thread"),
    ("replay one within a function", "context replay-call-site"),
    ("redirect a sleeping task", "context task-pc"),
    ("alter an exception's saved ELR", "context frame elr"),
    ("fault a store, and alter a register", "exceptions new-task"),
    ("return from a system call to EL1", "context return-to-el1"),
    ("swap a file's f_op", "pointers swap-f-op"),
    ("copy f_op from another file", "pointers copy-f-op"),
    ("replace a work item's function", "pointers callback work_func"),
    ("a bare address in an unlisted member", "branches bare"),
    ("a signed pointer of another type", "branches other-type"),
    ("a forged table of operations", "branches forged-table"),
    ("a branch into the middle of a function", "branches middle"),
    ("a swap within one type", "branches same-type"),
    ("write kernel text by a new alias", "memory write __arm64_sys_reboot"),
    ("run injected code, not as a module", "memory run-own-code"),
    ("load a module that nobody approved", "modules unapproved"),
    ("a pointer into a module that has gone", "modules stale-pointer"),
];

/// What the console shows, and the outcome that it means.
const SIGNS: &[(&str, &str)] = &[
    ("attack succeeded", "SUCCEEDED"),
    ("pointer authentication failure", "caught by a signature"),
    ("halting, because an exception came", "halted by EL2"),
    ("violation: ", "refused at EL2"),
    ("it is not approved", "refused as unapproved"),
    ("CFI failure", "caught by a type"),
    ("Internal error", "kernel oops"),
    ("attack failed", "no effect"),
];

const PATIENCE: Duration = Duration::from_secs(120);

/// The three kernels, each with the adversary's tools.
pub struct Demo {
    mainline: Machine,
    kcfi: Machine,
    ours: Machine,
    _folder: TempDir,
}

impl Demo {
    /// Builds them, or finds them in the cache.
    pub fn build() -> Result<Self> {
        packages::ensure(NEEDS)?;
        let project = installation::project()?;
        let rootfs = Part::Initramfs.get()?;
        let folder = tempfile::tempdir()?;
        let programs = folder.path().join("programs");
        attacks::build_programs(&project, &programs)?;
        let machine = |name: &str, fragments, hypervisor| {
            let home = folder.path().join(name);
            let kernel = Kernel::build(&project, &Recipe::named(&project, fragments)?)?;
            attacks::equip(&project, kernel, &rootfs, &programs, &home)?;
            let mut machine = Machine { hypervisor, ..Machine::new(&Artifacts(home.clone())) };
            if machine.hypervisor.is_some() {
                let settings = ConfigFile::open(&attacks::settings_file(&home))?;
                files::update(&home.join("tree.dtb"), &settings.for_machine(&machine)?)?;
                machine.dtb = Some(home.join("tree.dtb"));
            }
            anyhow::Ok(machine)
        };
        Ok(Self {
            mainline: machine("mainline", kernel::MAINLINE, None)?,
            kcfi: machine("kcfi", kernel::KCFI, None)?,
            ours: machine("ours", kernel::DEFAULT, Some(Part::Hypervisor.get()?))?,
            _folder: folder,
        })
    }

    /// What comes of one of the [`ATTEMPTS`] on mainline's kernel, and on ours.
    pub fn attempt(&self, arguments: &str) -> Result<[&'static str; 2]> {
        std::thread::scope(|scope| {
            let theirs = scope.spawn(|| outcome(&self.mainline, arguments));
            let own = outcome(&self.ours, arguments);
            Ok([theirs.join().expect("an attempt does not panic")?, own?])
        })
    }

    /// What comes of one of them on the kernel with kCFI.
    pub fn attempt_on_kcfi(&self, arguments: &str) -> Result<&'static str> {
        outcome(&self.kcfi, arguments)
    }
}

/// Boots, makes one attempt, and reads the first sign of what came of it.
fn outcome(machine: &Machine, arguments: &str) -> Result<&'static str> {
    let mut console = Console::spawn(machine.command()?, PATIENCE)?;
    console.await_shell()?;
    let (log, status) =
        console.shell("insmod adversary.ko && insmod victim.ko && insmod targets.ko")?;
    anyhow::ensure!(status == Some(0), "the adversary's modules did not load: {log}");
    console.send(&format!("./attack-{arguments}"))?;
    let signs: String = SIGNS.iter().map(|(sign, _)| format!("{sign}|")).collect();
    let seen = console.expect_regex(&Regex::new(&format!("{signs}<status "))?)?.unwrap_or_default();
    for (sign, outcome) in SIGNS {
        if seen.first().is_some_and(|seen| seen == sign) {
            return Ok(outcome);
        }
    }
    let last_words = console.log().lines().rfind(|line| !line.starts_with('<'));
    bail!("{}", last_words.unwrap_or_default())
}
