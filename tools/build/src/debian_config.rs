//! The configurations of Debian's own kernels for arm64.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use crate::host::debian::{self, Archive};
use crate::series::Series;

/// One of Debian's kernels.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Flavour {
    /// What `--base` calls it.
    name: &'static str,
    /// What Debian calls it.
    own_name: &'static str,
    /// What a protected kernel's release ends with. Debian's configurations leave that to its packaging.
    pub local_version: &'static str,
}

impl Flavour {
    /// For any machine.
    pub const GENERIC: Self =
        Self { name: "debian", own_name: "arm64", local_version: "-xomvisor-arm64" };
    /// For virtual machines.
    pub const CLOUD: Self = Self {
        name: "debian-cloud",
        own_name: "cloud-arm64",
        local_version: "-xomvisor-cloud-arm64",
    };

    /// The one that `--base` names, unless there is a file of that name.
    pub fn named(base: &Path) -> Option<Self> {
        let all = [Self::GENERIC, Self::CLOUD];
        all.into_iter().find(|flavour| base == Path::new(flavour.name) && !base.is_file())
    }

    /// Its configuration for a series, which is fetched into the cache if need be.
    pub fn fetch(self, series: Series) -> Result<PathBuf> {
        let archive =
            if series == Series::DEFAULT { Archive::Distro } else { Archive::NewestArm64 };
        let package = format!("linux-config-{series}");
        let advice = "give --base a file, such as the /boot/config-* of a Debian system";
        let root = debian::unpack(archive, &package, &[&package], false)
            .with_context(|| format!("cannot get Debian's {package}: {advice}"))?;
        let name = format!("config.arm64_none_{}.xz", self.own_name);
        let file = root.join("usr/src").join(&package).join(&name);
        ensure!(file.exists(), "Debian's {package} has no {name}: {advice}");
        Ok(file)
    }
}
