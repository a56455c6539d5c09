//! Where the running command finds the hypervisor and the demo guest.
//!
//! A package or a checkout has them ready beside the command. After `cargo install` there is only the
//! command, so it carries the sources, and builds each part in the cache when it is first needed.

use std::path::PathBuf;

use anyhow::Result;

use crate::host::cache::{Entry, Key};
use crate::host::{files, packages};
use crate::{Artifacts, Project, initramfs};

const SOURCES: &[(&str, &[u8])] = include!(concat!(env!("OUT_DIR"), "/sources.rs"));

/// Where a package keeps them, below the folder that holds `bin`.
pub const PACKAGE_FOLDER: &str = "lib/xomvisor";

/// One of the files that a boot needs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Part {
    /// `xomvisor.bin`.
    Hypervisor,
    /// The default protected kernel.
    Kernel,
    /// The demo guest's root file system.
    Initramfs,
}

impl Part {
    fn within(self, artifacts: &Artifacts) -> PathBuf {
        match self {
            Self::Hypervisor => artifacts.hypervisor(),
            Self::Kernel => artifacts.kernel(),
            Self::Initramfs => artifacts.initramfs(),
        }
    }

    /// What it is made of, beside the command's own sources.
    fn key(self) -> Result<Key> {
        let named = match self {
            Self::Hypervisor => None,
            Self::Kernel => packages::KERNEL_SOURCE[0].stand_in(),
            Self::Initramfs => initramfs::named_busybox(),
        };
        let key = xomvisor_cc::revision();
        match named {
            Some(file) => key.with(file.as_os_str().as_encoded_bytes()).with_stamp_of(&file),
            None => Ok(key),
        }
    }

    /// The file, which is built first if need be.
    pub fn get(self) -> Result<PathBuf> {
        if let Some(artifacts) = prebuilt() {
            return Ok(self.within(&artifacts));
        }
        let (project, entry) = unpack()?;
        let artifacts = Artifacts(entry.path.join("out"));
        entry.step(&format!("{self:?}"), &self.key()?, || match self {
            Self::Hypervisor => artifacts.build_hypervisor(&project),
            Self::Initramfs => artifacts.build_initramfs(&project),
            Self::Kernel => {
                artifacts.build_kernel(&project)?;
                Ok(())
            }
        })?;
        Ok(self.within(&artifacts))
    }
}

/// The files that came with the command, if any did.
pub fn prebuilt() -> Option<Artifacts> {
    let program = std::env::current_exe().ok()?;
    let prefix = program.parent()?.parent()?;
    let places = [prefix.join(PACKAGE_FOLDER), prefix.to_owned()].map(Artifacts);
    places.into_iter().find(|artifacts| artifacts.hypervisor().exists())
}

/// The sources that the command carries, as files in the cache.
pub fn project() -> Result<Project> {
    let (project, _) = unpack()?;
    Ok(project)
}

fn unpack() -> Result<(Project, Entry)> {
    let mut key = Key::default();
    for (name, bytes) in SOURCES {
        key = key.with(name).with(bytes);
    }
    let entry = Entry::open(&format!("sources-{key}"))?;
    let root = entry.path.join("xomvisor");
    entry.step("unpack", &key, || {
        for (name, bytes) in SOURCES {
            files::update(&root.join(name), bytes)?;
        }
        Ok(())
    })?;
    Ok((Project { root, command: std::env::current_exe()? }, entry))
}
