//! What it costs to load a large module: approved under xomvisor, and signed natively.

use std::path::Path;

use anyhow::{Context, Result};
use serde::Serialize;
use xomvisor::build::initramfs::Cpio;
use xomvisor::build::kernel::{DEFAULT, Kernel, Recipe};
use xomvisor::build::{Project, kconfig};
use xomvisor::host::{files, packages};
use xomvisor::needs;

use crate::counts::Counts;
use crate::guest::{Guest, Mode};
use crate::rig::Rig;
use crate::systems::{FULL, NONE, System, full_kernel, start_from};

const MODULE: &str = "btrfs";

#[derive(Default, Serialize)]
pub struct Loading {
    /// With `CONFIG_MODULE_SIG_FORCE`.
    pub native: Counts,
    pub approved: Counts,
}

pub fn measure(project: &Project, rig: &Rig) -> Result<Loading> {
    packages::ensure(&[packages::LARGE_KERNEL, needs!["openssl" => "openssl"]])?;
    let load = |system: &System, fragments: &[&str], own: &[&str]| {
        let mut recipe = Recipe::named(project, fragments)?;
        for name in own {
            let file = project.root.join(format!("bench/config/{name}.config"));
            recipe.options.extend(kconfig::read(&file)?);
            recipe.name += &format!("+{name}");
        }
        if fragments == DEFAULT {
            start_from(&full_kernel(project)?, &recipe.name)?;
        }
        count(rig, system, &Kernel::build(project, &recipe)?)
    };
    Ok(Loading {
        native: load(&NONE, &["core"], &[MODULE, "none", "signed-modules"])?,
        approved: load(&FULL, DEFAULT, &[MODULE])?,
    })
}

/// The whole of `insmod`, once the modules that it needs are in.
fn count(rig: &Rig, system: &System, kernel: &Kernel) -> Result<Counts> {
    let folder = tempfile::tempdir()?;
    let mut machine = rig.machine(system);
    machine.kernel = kernel.objects.join("arch/arm64/boot/Image");
    machine.initrd = Some(folder.path().join("rootfs"));
    let rootfs = [installed(kernel, folder.path())?, files::read(&rig.file("rootfs"))?].concat();
    files::update(&folder.path().join("rootfs"), &rootfs)?;

    let mut guest = Guest::start(rig, machine, Mode::Count, folder)?;
    guest.run(&format!(
        "modprobe {MODULE} && rmmod {MODULE} && cp $(find /lib -name {MODULE}.ko) ."
    ))?;
    let mut measured = guest.count(&format!("./job load 'insmod {MODULE}.ko'"))?;
    let (_, counts) = measured.pop().context("the guest measured nothing")?;
    Ok(counts)
}

/// An archive of a kernel's modules.
fn installed(kernel: &Kernel, root: &Path) -> Result<Vec<u8>> {
    kernel.install_modules(root)?;
    let mut archive = Cpio::default();
    archive.tree(&root.join("lib"), "lib")?;
    Ok(archive.finish_uncompressed())
}
