//! A copy of Linux's source in the cache, with this project's changes applied.
//!
//! The changes are worked out apart from the copy and then laid over it file by file, so that an
//! edit to one of them rebuilds only what depends on it.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, bail};
use xomvisor_support::spaces::Space;

use crate::host::cache::{Entry, Key};
use crate::host::packages::{self, LINUX_TARBALL};
use crate::host::process::Run;
use crate::host::{announce, files};
use crate::members::{self, Binding};
use crate::pointers::Rewriter;

/// What a build in a user's tree leaves there, and is not worth copying.
const BUILD_PRODUCTS: [&str; 6] = ["o", "a", "ko", "cmd", "mod", "dtb"];

/// Where the source comes from.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Origin {
    /// Debian's package.
    #[default]
    Debian,
    /// A user's tree, which is only read.
    Folder(PathBuf),
}

impl Origin {
    /// A user's tree, if it is of a version that the patches are for.
    pub fn folder(path: &Path) -> Result<Self> {
        let makefile = files::read_text(&path.join("Makefile")).unwrap_or_default();
        let number = |name: &str| {
            makefile
                .lines()
                .find_map(|line| Some(line.strip_prefix(name)?.trim().strip_prefix('=')?.trim()))
        };
        match (number("VERSION"), number("PATCHLEVEL")) {
            (Some("6"), Some("12")) => Ok(Self::Folder(path.canonicalize()?)),
            (Some(major), Some(minor)) => bail!(
                "{} is Linux {major}.{minor}, and only 6.12.y can be protected: use such a tree, or run this one as a stock kernel",
                path.display()
            ),
            _ => bail!(
                "{} is not the top of a Linux source tree: pass the folder that has Linux's Makefile",
                path.display()
            ),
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
        let (name, origin) = match from {
            Origin::Debian => {
                let stamp = Key::default().with_stamp_of(Path::new(LINUX_TARBALL))?;
                (stamp.clone(), stamp)
            }
            Origin::Folder(folder) => {
                let name = Key::default().with(folder.as_os_str().as_encoded_bytes());
                let stamp = |key: Key, file: &PathBuf| {
                    key.with(file.as_os_str().as_encoded_bytes()).with_stamp_of(&folder.join(file))
                };
                (name.clone(), sources_in(folder)?.iter().try_fold(name, stamp)?)
            }
        };
        let suffix = if binding == Binding::Accessors { "-accessors" } else { "" };
        let entry = Entry::open(&format!("linux-{name}{suffix}"))?;
        let mut key = origin
            .clone()
            .with(suffix)
            .with(include_str!("members.rs"))
            .with(include_str!("pointers.rs"))
            .with(format!("{:?}", Space::ALL.map(Space::tops)))
            .with(files::read(&project.join("linux/protected-pointers"))?);
        for folder in ["linux/files", "linux/patches", "linux/cocci"] {
            key = key.with_folder(&project.join(folder))?;
        }
        let source = Self { entry, binding, key };
        source.entry.step("unpack", &origin, || match from {
            Origin::Debian => source.unpack(),
            Origin::Folder(folder) => source.mirror(folder),
        })?;
        source.entry.step("change", &source.key, || source.change(project))?;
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

    /// Keeps the original of each file that has been changed. An empty one stands for a new file.
    fn originals(&self) -> PathBuf {
        self.entry.path.join("originals")
    }

    fn unpack(&self) -> Result<()> {
        announce(format!("Unpacking {LINUX_TARBALL}"));
        [self.tree(), self.originals()]
            .iter()
            .try_for_each(|folder| files::remove_folder(folder))?;
        files::make_folder(&self.tree())?;
        Command::new("tar")
            .args(["--extract", "--strip-components=1", "--file", LINUX_TARBALL, "--directory"])
            .arg(self.tree())
            .read()?;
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

    fn change(&self, project: &Path) -> Result<()> {
        announce("Applying xomvisor's changes to Linux");
        let stage = tempfile::tempdir()?;
        files::copy_all(&project.join("linux/files"), stage.path())?;
        let patches = project.join("linux/patches");
        files::list(&patches)?
            .iter()
            .try_for_each(|patch| self.apply(&patches.join(patch), stage.path()))?;
        let read =
            |file: &Path| fs::read(stage.path().join(file)).unwrap_or_else(|_| self.original(file));
        if self.binding == Binding::Accessors {
            packages::ensure(&[packages::ACCESSORS])?;
            let rewriter = Rewriter::new(project)?;
            rewriter.rewrite(&self.c_files()?, &read, stage.path())?;
            rewriter.declare(&read, stage.path())?;
        } else {
            members::declare(&members::read(project)?, self.binding, &read, stage.path())?;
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

    fn apply(&self, patch: &Path, stage: &Path) -> Result<()> {
        for file in files::read_text(patch)?
            .lines()
            .filter_map(|line| line.strip_prefix("+++ b/"))
            .map(Path::new)
        {
            if !stage.join(file).exists() {
                files::update(&stage.join(file), &self.original(file))?;
            }
        }
        // With no fuzz: a hook in the wrong place would build, and protect nothing.
        let mut command = Command::new("patch");
        command
            .args([
                "--strip=1",
                "--fuzz=0",
                "--force",
                "--silent",
                "--no-backup-if-mismatch",
                "--input",
            ])
            .arg(patch);
        let name = patch.file_name().unwrap_or_default().display();
        command
            .current_dir(stage)
            .read()
            .map(drop)
            .with_context(|| format!("{name} does not fit this kernel source"))
    }
}
