//! One command for the demo guest to run in place of its shell.
//!
//! Its output, its errors and its status each come back over a virtio port into a file, so that no
//! console message can mix with them.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use crate::devices::THROUGH_SMMU;
use crate::{Machine, option};
use xomvisor_build::initramfs::Cpio;
use xomvisor_support::files;

/// The ports' names, which `qemu/rootfs/init` knows too.
const PORTS: [&str; 3] = ["stdout", "stderr", "status"];

/// A command that a machine has been set up to run.
pub struct Job {
    output: File,
    errors: File,
    status: PathBuf,
}

impl Job {
    /// Sets `machine` up, with files in `folder`. One word is a line for the shell; several are a
    /// program and its arguments.
    pub fn attach(machine: &mut Machine, words: &[OsString], folder: &Path) -> Result<Self> {
        let script = match words {
            [line] => line.as_bytes().to_vec(),
            _ => shlex::bytes::try_join(words.iter().map(|word| word.as_bytes()))?,
        };
        let mut archive = Cpio::default();
        archive.program("job", &script);
        let demo = files::read(machine.initrd.as_ref().context("there is no demo guest")?)?;
        let initrd = machine.initrd.insert(folder.join("initrd"));
        files::update(initrd, &[demo, archive.finish()?].concat())?;

        machine.add(["-device".into(), format!("virtio-serial-pci,{THROUGH_SMMU}")]);
        for port in PORTS {
            files::update(&folder.join(port), b"")?;
            machine.add([
                "-chardev".into(),
                option(&format!("file,id={port},path="), folder.join(port)),
            ]);
            machine.add(["-device".into(), format!("virtserialport,chardev={port},name={port}")]);
        }
        let [output, errors, status] = PORTS.map(|port| folder.join(port));
        Ok(Self { output: File::open(output)?, errors: File::open(errors)?, status })
    }

    /// Passes on what the command has written since the last call.
    pub fn relay(&mut self) -> Result<()> {
        io::copy(&mut self.output, &mut io::stdout()).context("cannot pass on the output")?;
        io::stdout().flush()?;
        io::copy(&mut self.errors, &mut io::stderr())?;
        Ok(())
    }

    /// Its exit status, if it has ended.
    pub fn status(&self) -> Option<u8> {
        std::fs::read_to_string(&self.status).ok()?.trim().parse().ok()
    }
}
