//! What this host lacks for each of the command's jobs.

use std::process::Command;

use xomvisor_build::host::packages::{self, CLANG, KERNEL, KERNEL_SOURCE, LINK, Need, RUN};
use xomvisor_build::host::rust::{self, Toolchain};
use xomvisor_build::{Artifacts, installation};
use xomvisor_support::process::Run;

use crate::{demo, program};

/// The oldest QEMU that the tests run on.
pub const OLDEST_QEMU: [u32; 2] = [7, 2];

/// The state of the host.
pub struct Diagnosis {
    /// The files that came with the command, if any did.
    pub prebuilt: Option<Artifacts>,
    /// Each job, with what it lacks. The first is booting the demo guest.
    pub jobs: [(&'static str, Vec<Need>); 3],
    /// What any of them lacks.
    pub missing: Vec<Need>,
    /// QEMU's version, if it runs.
    pub qemu: Option<String>,
}

impl Diagnosis {
    /// Looks, and changes nothing.
    pub fn make() -> Self {
        let prebuilt = installation::prebuilt();
        let mut to_run = vec![RUN];
        if prebuilt.is_none() {
            to_run.extend([LINK, KERNEL, CLANG, KERNEL_SOURCE]);
            if Toolchain::find().is_none() {
                to_run.push(rust::DEBIAN);
            }
        }
        let jobs: [(&str, &[&[Need]]); 3] = [
            ("run and pack", &to_run),
            ("kernel build", &[KERNEL, CLANG, KERNEL_SOURCE]),
            ("demo", demo::NEEDS),
        ];
        Self {
            prebuilt,
            jobs: jobs.map(|(job, needs)| (job, packages::missing(needs))),
            missing: packages::missing(&jobs.map(|(_, needs)| needs).concat()),
            qemu: qemu_version(),
        }
    }

    /// Whether QEMU runs, and is new enough.
    pub fn qemu_is_fit(&self) -> bool {
        let parts = self.qemu.as_deref().unwrap_or_default().split('.');
        parts.map_while(|part| part.parse::<u32>().ok()).ge(OLDEST_QEMU)
    }

    /// Whether the demo guest can boot.
    pub fn can_run(&self) -> bool {
        let (_, missing_to_boot) = &self.jobs[0];
        self.qemu_is_fit() && missing_to_boot.is_empty()
    }
}

fn qemu_version() -> Option<String> {
    let text = Command::new(program()).arg("--version").read().ok()?;
    let (_, rest) = text.split_once("version ")?;
    rest.split_whitespace().next().map(Into::into)
}
