//! The programs and modules that attack a kernel, for the tests and the demo. None of them is in the
//! demo guest's own root file system.

use std::path::Path;
use std::process::Command;

use anyhow::Result;

use crate::Project;
use crate::host::process::Run;
use crate::host::{files, llvm};
use crate::initramfs::Cpio;
use crate::kernel::Kernel;

/// Puts a kernel in `folder`, with the modules built for it, and a root file system that is `rootfs`
/// with those and `programs` in `/root`.
pub fn equip(
    project: &Project,
    kernel: Kernel,
    rootfs: &Path,
    programs: &Path,
    folder: &Path,
) -> Result<()> {
    kernel.install(folder)?;
    files::remove_folder(&folder.join("modules"))?;
    kernel.build_modules(&project.root.join("tests/linux/modules"), &folder.join("modules"))?;
    let mut archive = Cpio::default();
    archive.tree(programs, "root")?;
    archive.tree(&folder.join("modules"), "root")?;
    files::update(
        &folder.join("initramfs.cpio.gz"),
        &[files::read(rootfs)?, archive.finish()?].concat(),
    )
}

/// Builds the programs into `to`. Each C file is a static arm64 one, and each assembly file 32-bit.
pub fn build_programs(project: &Project, to: &Path) -> Result<()> {
    let from = project.root.join("tests/linux/programs");
    files::remove_folder(to)?;
    files::make_folder(to)?;
    let clang = llvm::program("clang");
    for file in files::list(&from)? {
        let (compiler, flags): (_, &[_]) =
            match file.extension().and_then(|extension| extension.to_str()) {
                Some("c") => (
                    "aarch64-linux-gnu-gcc",
                    &[
                        "-O2",
                        "-Wall",
                        "-Wextra",
                        "-Wno-unused-parameter",
                        "-Werror",
                        "-march=armv8.3-a",
                        "-s",
                    ],
                ),
                Some("S") => (&clang, &["--target=arm-linux-gnueabi", "-nostdlib", "-fuse-ld=lld"]),
                _ => continue,
            };
        Command::new(compiler)
            .args(flags)
            .arg("-static")
            .arg(from.join(&file))
            .arg("-o")
            .arg(to.join(file.with_extension("")))
            .read()?;
    }
    Ok(())
}
