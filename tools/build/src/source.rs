//! A copy of Linux's source in the cache, with this project's changes applied.
//!
//! The changes are worked out apart from the copy and then laid over it file by file, so that an
//! edit to one of them rebuilds only what depends on it.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::changes::{self, Changes};
use crate::host::cache::{Entry, Key};
use crate::host::process::Run;
use crate::host::{announce, files, packages};
use crate::kconfig::BRANCHES;
use crate::members::Binding;
use crate::pointers::Rewriter;
use crate::series::Series;

/// What a build in a user's tree leaves there, and is not worth copying.
const BUILD_PRODUCTS: [&str; 6] = ["o", "a", "ko", "cmd", "mod", "dtb"];

/// What Kbuild looks for, to tell whether a tree has been built in.
const SIGNS_OF_A_BUILD: [&str; 3] = [".config", "include/config", "arch/arm64/include/generated"];

/// The folders whose C is no part of an arm64 kernel, but for `arch/arm64`.
const OTHER_CODE: [&str; 5] = ["arch", "Documentation", "scripts", "tools", "usr"];

/// Where the source comes from.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Origin {
    /// The tree that `$XOMVISOR_LINUX_SOURCE` names, or else Debian's of the default series.
    #[default]
    Debian,
    /// A tree that is only read: a folder, or a tar archive of one.
    Folder(PathBuf),
}

impl Origin {
    /// A user's tree. A folder must be of a known series, and an archive is checked once it is unpacked.
    pub fn folder(path: &Path) -> Result<Self> {
        if !path.is_file() {
            Series::of(path).with_context(|| path.display().to_string())?;
        }
        Ok(Self::Folder(path.canonicalize()?))
    }

    /// Debian's source of a series.
    pub fn debian(series: Series) -> Result<Self> {
        if series == Series::DEFAULT {
            Ok(Self::Debian)
        } else {
            series.tarball().map(Self::Folder)
        }
    }

    /// The folder or the archive.
    pub fn path(&self) -> Result<PathBuf> {
        match (self, packages::KERNEL_SOURCE[0].stand_in()) {
            (Self::Folder(path), _) => Ok(path.clone()),
            (Self::Debian, Some(named)) => named.canonicalize().with_context(|| {
                format!("cannot read {}, which XOMVISOR_LINUX_SOURCE names", named.display())
            }),
            (Self::Debian, None) => Series::DEFAULT.tarball(),
        }
    }
}

/// The files of a user's tree that a build may need.
fn sources_in(folder: &Path) -> Result<Vec<PathBuf>> {
    let mut names = files::list(folder)?;
    names.retain(|name| !name.starts_with(".git") && !has_extension(name, &BUILD_PRODUCTS));
    Ok(names)
}

fn has_extension(file: &Path, extensions: &[&str]) -> bool {
    extensions.iter().any(|extension| file.extension() == Some(extension.as_ref()))
}

/// Stands for the name, size and time of each of those files.
fn stamp_of_sources(folder: &Path, mut key: Key) -> Result<Key> {
    for file in sources_in(folder)? {
        key = key.with(file.as_os_str().as_encoded_bytes()).with_stamp_of(&folder.join(&file))?;
    }
    Ok(key)
}

/// A prepared tree. Nothing else changes it while this value lives.
pub struct Source {
    entry: Entry,
    binding: Binding,
    /// Stands for every input to the tree.
    pub key: Key,
}

impl Source {
    /// Prepares a copy of the source, with the changes of the project at `project`.
    pub fn prepare(project: &Path, from: &Origin) -> Result<Self> {
        Self::prepare_for(Binding::Compiler, project, from)
    }

    /// The same, for either way of binding the listed members. Each has a copy of its own.
    pub fn prepare_for(binding: Binding, project: &Path, from: &Origin) -> Result<Self> {
        let source = Self::unchanged(binding, project, from)?;
        source.entry.step("change", &source.key, || source.change(project))?;
        Ok(source)
    }

    /// A copy to which the changes may not have been applied yet. Only [`Self::original`] can be relied on.
    pub(crate) fn unchanged(binding: Binding, project: &Path, from: &Origin) -> Result<Self> {
        let from = from.path()?;
        // A folder keeps its copy while it is edited. Each version of an archive gets a new one.
        let (name, origin) = if from.is_dir() {
            let name = Key::default().with(from.as_os_str().as_encoded_bytes());
            (name.clone(), stamp_of_sources(&from, name)?)
        } else {
            let stamp = Key::default().with_stamp_of(&from)?;
            (stamp.clone(), stamp)
        };
        let suffix = if binding == Binding::Accessors { "-accessors" } else { "" };
        let entry = Entry::open(&format!("linux-{name}{suffix}"))?;
        let key = origin.clone().with(suffix).with(changes::revision(project)?);
        let source = Self { entry, binding, key };
        source.entry.step("unpack", &origin, || {
            if from.is_dir() {
                source.mirror(&from)?;
            } else {
                source.unpack(&from)?;
            }
            source.series().with_context(|| from.display().to_string())?;
            Ok(())
        })?;
        Ok(source)
    }

    /// The cache entry that holds the tree, and the builds from it.
    pub fn entry(&self) -> &Entry {
        &self.entry
    }

    /// The tree.
    pub fn tree(&self) -> PathBuf {
        self.entry.path.join("source")
    }

    /// Its series.
    pub fn series(&self) -> Result<Series> {
        Series::of(&self.tree())
    }

    /// Keeps the original of each file that has been changed. An empty one stands for a new file.
    fn originals(&self) -> PathBuf {
        self.entry.path.join("originals")
    }

    fn unpack(&self, archive: &Path) -> Result<()> {
        announce(format!("Unpacking {}", archive.display()));
        files::remove_folder(&self.tree())?;
        files::remove_folder(&self.originals())?;
        files::make_folder(&self.tree())?;
        Command::new("tar")
            .args([
                "--extract",
                "--strip-components=1",
                "--no-same-owner",
                "--force-local",
                "--file",
            ])
            .arg(archive)
            .arg("--directory")
            .arg(self.tree())
            .read()
            .with_context(|| format!("{} is no folder and no tar archive", archive.display()))?;
        Ok(())
    }

    /// Brings the copy up to date with a user's tree. Files that are the same keep their times.
    fn mirror(&self, folder: &Path) -> Result<()> {
        announce(format!("Copying {}", folder.display()));
        let names = sources_in(folder)?;
        for name in &names {
            let (from, changed) = (folder.join(name), self.originals().join(name));
            match from.read_link() {
                Ok(target) if target.is_relative() || from.is_dir() => {
                    files::link(&target, &self.tree().join(name))?
                }
                _ if changed.exists() => files::copy(&from, &changed)?,
                _ => files::copy(&from, &self.tree().join(name))?,
            }
        }
        let mut kept = BTreeSet::from_iter(names);
        kept.extend(files::list(&self.originals())?);
        for name in files::list(&self.tree())? {
            if !kept.contains(&name) {
                fs::remove_file(self.tree().join(name))?;
            }
        }
        // Kbuild refuses a separate build tree for source that has been built in.
        if SIGNS_OF_A_BUILD.iter().any(|name| self.tree().join(name).exists()) {
            Command::new("make")
                .current_dir(self.tree())
                .args(["ARCH=arm64", "mrproper"])
                .read()?;
        }
        Ok(())
    }

    /// A file as it was before any change. It is empty if there was none.
    pub(crate) fn original(&self, file: &Path) -> Vec<u8> {
        fs::read(self.originals().join(file))
            .or_else(|_| fs::read(self.tree().join(file)))
            .unwrap_or_default()
    }

    fn change(&self, project: &Path) -> Result<()> {
        announce("Applying xomvisor's changes to Linux");
        let changes = Changes::new(project, self.series()?, &|file| self.original(file))?;
        match self.binding {
            Binding::Compiler => changes.bind_members()?,
            Binding::Accessors => self.add_accessors(project, &changes.tree())?,
        }
        self.lay_over(&changes.tree())
    }

    /// Has Coccinelle rewrite each access to a listed member, and puts the files that change in `stage`.
    fn add_accessors(&self, project: &Path, stage: &Path) -> Result<()> {
        let series = self.series()?;
        ensure!(
            series == Series::DEFAULT,
            "Linux {series} signs pointers only with {BRANCHES}, which takes Clang: use that, or \
             Linux {}, or the fragment returns-only",
            Series::DEFAULT
        );
        packages::ensure(&[packages::ACCESSORS])?;
        let read = |file: &Path| fs::read(stage.join(file)).unwrap_or_else(|_| self.original(file));
        let rewriter = Rewriter::new(project)?;
        rewriter.rewrite(&self.c_files()?, &read, stage)?;
        rewriter.declare(&read, stage)
    }

    /// Makes the tree differ from the original by the files in `stage`, and by no others.
    fn lay_over(&self, stage: &Path) -> Result<()> {
        for file in files::list(&self.originals())? {
            if !stage.join(&file).exists() {
                self.restore(&file)?;
            }
        }
        for file in files::list(stage)? {
            files::update(&self.originals().join(&file), &self.original(&file))?;
            files::update(&self.tree().join(&file), &files::read(&stage.join(&file))?)?;
        }
        Ok(())
    }

    /// Takes back the change to a file.
    fn restore(&self, file: &Path) -> Result<()> {
        let (original, changed) = (self.original(file), self.tree().join(file));
        if !original.is_empty() {
            files::update(&changed, &original)?;
        } else if changed.exists() {
            fs::remove_file(changed)?;
        }
        Ok(fs::remove_file(self.originals().join(file))?)
    }

    /// The C that can be part of an arm64 kernel.
    fn c_files(&self) -> Result<Vec<PathBuf>> {
        let mut names = files::list(&self.tree())?;
        names.retain(|name| {
            let is_for_arm64 = name.starts_with("arch/arm64")
                || !OTHER_CODE.iter().any(|folder| name.starts_with(folder));
            is_for_arm64 && has_extension(name, &["c", "h"]) && !self.tree().join(name).is_symlink()
        });
        Ok(names)
    }
}
