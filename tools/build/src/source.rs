//! A copy of Linux's source in the cache, with this project's changes applied.
//!
//! The changes are worked out apart from the copy and then laid over it file by file, so that an
//! edit to one of them rebuilds only what depends on it.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use xomvisor_support::spaces::Space;

use crate::host::cache::{Entry, Key};
use crate::host::process::Run;
use crate::host::{announce, files, packages};
use crate::kernel::BRANCHES;
use crate::members::{self, Binding};
use crate::patch;
use crate::pointers::Rewriter;
use crate::series::{Names, Series};

/// What a build in a user's tree leaves there, and is not worth copying.
const BUILD_PRODUCTS: [&str; 6] = ["o", "a", "ko", "cmd", "mod", "dtb"];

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
    names.retain(|name| {
        !name.starts_with(".git")
            && !name
                .extension()
                .is_some_and(|extension| BUILD_PRODUCTS.iter().any(|product| extension == *product))
    });
    Ok(names)
}

/// Stands for all of the project's changes to Linux, wherever and whenever they are applied.
fn revision(project: &Path) -> Result<String> {
    let mut key = Key::default()
        .with(include_str!("members.rs"))
        .with(include_str!("pointers.rs"))
        .with(format!("{:?}", Space::ALL.map(Space::tops)))
        .with(files::read(&project.join("linux/protected-pointers"))?);
    for folder in ["linux/files", "linux/patches", "linux/series", "linux/cocci"] {
        key = key.with_folder(&project.join(folder))?;
    }
    Ok(key.to_string())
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
        let from = from.path()?;
        let (name, origin) = if from.is_dir() {
            let name = Key::default().with(from.as_os_str().as_encoded_bytes());
            let stamp = |key: Key, file: &PathBuf| {
                key.with(file.as_os_str().as_encoded_bytes()).with_stamp_of(&from.join(file))
            };
            (name.clone(), sources_in(&from)?.iter().try_fold(name, stamp)?)
        } else {
            let stamp = Key::default().with_stamp_of(&from)?;
            (stamp.clone(), stamp)
        };
        let suffix = if binding == Binding::Accessors { "-accessors" } else { "" };
        let entry = Entry::open(&format!("linux-{name}{suffix}"))?;
        let revision = revision(project)?;
        let key = origin.clone().with(suffix).with(&revision);
        let source = Self { entry, binding, key };
        source.entry.step("unpack", &origin, || {
            if from.is_dir() { source.mirror(&from) } else { source.unpack(&from) }?;
            source.series().map(drop).with_context(|| from.display().to_string())
        })?;
        source.entry.step("change", &source.key, || source.change(project, &revision))?;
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
        [self.tree(), self.originals()]
            .iter()
            .try_for_each(|folder| files::remove_folder(folder))?;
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
        let kept: BTreeSet<_> = names.into_iter().chain(files::list(&self.originals())?).collect();
        for gone in files::list(&self.tree())?.iter().filter(|name| !kept.contains(*name)) {
            fs::remove_file(self.tree().join(gone))?;
        }
        // Kbuild refuses a separate build tree for source that has been built in.
        if [".config", "include/config", "arch/arm64/include/generated"]
            .iter()
            .any(|name| self.tree().join(name).exists())
        {
            Command::new("make")
                .current_dir(self.tree())
                .args(["ARCH=arm64", "mrproper"])
                .read()?;
        }
        Ok(())
    }

    fn original(&self, file: &Path) -> Vec<u8> {
        fs::read(self.originals().join(file))
            .or_else(|_| fs::read(self.tree().join(file)))
            .unwrap_or_default()
    }

    fn change(&self, project: &Path, revision: &str) -> Result<()> {
        announce("Applying xomvisor's changes to Linux");
        let stage = tempfile::tempdir()?;
        files::copy_all(&project.join("linux/files"), stage.path())?;
        files::update(&stage.path().join(xomvisor_approve::REVISION_FILE), revision.as_bytes())?;
        let series = self.series()?;
        let names = series.names(project)?;
        for patch in series.patches(project)? {
            let name = patch.file_name().unwrap_or_default().display();
            self.apply(&patch, &names, stage.path())
                .with_context(|| format!("{name} does not fit this kernel source"))?;
        }
        let read =
            |file: &Path| fs::read(stage.path().join(file)).unwrap_or_else(|_| self.original(file));
        if self.binding == Binding::Accessors {
            ensure!(
                series == Series::DEFAULT,
                "Linux {series} signs pointers only with {BRANCHES}, which takes Clang: use that, or \
                 Linux {}, or the fragment returns-only",
                Series::DEFAULT
            );
            packages::ensure(&[packages::ACCESSORS])?;
            let rewriter = Rewriter::new(project)?;
            rewriter.rewrite(&self.c_files()?, &read, stage.path())?;
            rewriter.declare(&read, stage.path())?;
        } else {
            members::declare(&series.members(project)?, self.binding, &read, stage.path())?;
        }

        for file in
            files::list(&self.originals())?.iter().filter(|file| !stage.path().join(file).exists())
        {
            match &self.original(file)[..] {
                [] => fs::remove_file(self.tree().join(file)).unwrap_or(()),
                original => files::update(&self.tree().join(file), original)?,
            }
            fs::remove_file(self.originals().join(file))?;
        }
        for file in files::list(stage.path())? {
            files::update(&self.originals().join(&file), &self.original(&file))?;
            files::update(&self.tree().join(&file), &files::read(&stage.path().join(&file))?)?;
        }
        Ok(())
    }

    /// The C that can be part of an arm64 kernel.
    fn c_files(&self) -> Result<Vec<PathBuf>> {
        let elsewhere = ["arch", "Documentation", "scripts", "tools", "usr"];
        let mut names = files::list(&self.tree())?;
        names.retain(|name| {
            let wanted = name.starts_with("arch/arm64")
                || !elsewhere.iter().any(|folder| name.starts_with(folder));
            wanted
                && !self.tree().join(name).is_symlink()
                && name.extension().is_some_and(|extension| extension == "c" || extension == "h")
        });
        Ok(names)
    }

    fn apply(&self, patch: &Path, names: &Names, stage: &Path) -> Result<()> {
        for hunk in patch::parse(&files::read_text(patch)?)? {
            let file = names.file(&hunk.file);
            let text = fs::read(stage.join(&file)).unwrap_or_else(|_| self.original(&file));
            let changed =
                String::from_utf8(text).map_err(Into::into).and_then(|it| hunk.apply(&it));
            let changed = changed.with_context(|| file.display().to_string())?;
            files::update(&stage.join(&file), changed.as_bytes())?;
        }
        Ok(())
    }
}
