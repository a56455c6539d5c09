//! Debian with systemd: its disk and its kernel.

use std::path::Path;
use std::process::Command;

use anyhow::Result;
use xomvisor::build::Artifacts;
use xomvisor::host::files;
use xomvisor::host::process::Run;
use xomvisor::qemu;

use crate::sources;

/// The protected kernel in `distro/` of `out`, and `debian.img`.
pub fn build(out: &Path) -> Result<()> {
    let made = Artifacts(out.join("distro"));
    qemu::distro::write_kernel(&sources(), &made)?;
    // The command makes the disk, since it knows where the hypervisor is.
    Command::new(sources().command).args(["run", "--distro", "--", "true"]).run()?;
    files::link(&qemu::distro::root_disk(&sources(), &made.kernel())?, &out.join("debian.img"))
}
