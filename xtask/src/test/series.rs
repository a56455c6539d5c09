//! The newest series of Linux, in a folder that is like `out/`, so that the same tests run on it.

use std::path::PathBuf;

use anyhow::Result;
use xomvisor::build::kernel::{DEFAULT, Kernel, Recipe};
use xomvisor::build::series::Series;
use xomvisor::build::source::Origin;
use xomvisor::build::{Artifacts, attacks};
use xomvisor::host::files;

use crate::{out, sources};

/// What does not depend on the series. The control stays the default series' kernel.
const SHARED: [&str; 6] =
    ["bin", "xomvisor.bin", "initramfs.cpio.gz", "test/guest.bin", "test/stock", "test/mainline"];

/// Fills that folder, and returns it.
pub fn build() -> Result<PathBuf> {
    let folder = out().join(format!("linux-{}", Series::NEWEST));
    for name in SHARED {
        files::link(&out().join(name), &folder.join(name))?;
    }
    let origin = Origin::debian(Series::NEWEST)?;
    let kernel =
        Kernel::build(&sources(), &Recipe { origin, ..Recipe::named(&sources(), DEFAULT)? })?;
    kernel.install(&folder)?;
    let (rootfs, programs) = (Artifacts(out()).initramfs(), out().join("test/programs"));
    attacks::equip(&sources(), kernel, &rootfs, &programs, &folder.join("test/default"))?;
    Ok(folder)
}
