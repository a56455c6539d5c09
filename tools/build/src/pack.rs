//! One file that holds the hypervisor and its guest.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use xomvisor_guest_loader::pack;
use xomvisor_support::kernel_file;

use crate::efi;
use crate::host::{files, packages};
use crate::initramfs::names_root;
use crate::installation::Part;

/// What the user has asked for.
#[derive(Clone, Debug, Default)]
pub struct Request {
    /// The file to write.
    pub out: PathBuf,
    /// A kernel in any form, in place of the demo guest.
    pub kernel: Option<PathBuf>,
    /// The initial RAM disk.
    pub initrd: Option<PathBuf>,
    /// The kernel's command line.
    pub append: String,
    /// The settings.
    pub config: Option<PathBuf>,
}

impl Request {
    /// Writes the file, and returns its size. `compile` makes a device tree of the settings' file.
    pub fn write(self, compile: impl FnOnce(&Path) -> Result<Vec<u8>>) -> Result<u64> {
        self.refuse_to_overwrite_an_input()?;
        let mut config = Vec::new();
        if let Some(file) = &self.config {
            packages::ensure(&[packages::TREES])?;
            config = compile(file)?;
        }
        let (kernel, initrd) = match (self.kernel, self.initrd) {
            (Some(kernel), initrd) => (kernel, initrd),
            (None, Some(initrd)) => (Part::Kernel.get()?, Some(initrd)),
            (None, None) if names_root(&self.append) => (Part::Kernel.get()?, None),
            (None, None) => (Part::Kernel.get()?, Some(Part::Initramfs.get()?)),
        };
        let bootargs = if self.append.is_empty() { self.append } else { self.append + "\0" };
        let kernel = kernel_file::load(&kernel)?;
        let initrd = match initrd {
            Some(file) => files::read(&file)?,
            None => Vec::new(),
        };
        let parts = pack::Parts {
            config: &config[..],
            bootargs: bootargs.as_bytes(),
            kernel: &kernel,
            initrd: &initrd,
        };
        let mut file = pack::write(&files::read(&Part::Hypervisor.get()?)?, &parts)
            .context("xomvisor.bin is damaged: install xomvisor again")?;
        efi::add_header(&mut file);
        files::update(&self.out, &file)?;
        Ok(file.len() as u64)
    }

    fn refuse_to_overwrite_an_input(&self) -> Result<()> {
        let Ok(out) = self.out.canonicalize() else { return Ok(()) };
        for input in [&self.kernel, &self.initrd, &self.config].into_iter().flatten() {
            ensure!(
                input.canonicalize().ok().as_ref() != Some(&out),
                "{} is an input: give --out another name",
                input.display()
            );
        }
        Ok(())
    }
}
