//! Fetching packages from Debian's archives, with an apt that has state of its own.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

use super::cache::{Entry, Key};
use super::process::{self, Run};
use super::{announce, apt, files};

/// A set of packages that apt can see.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Archive {
    /// Debian 12, for arm64.
    Arm64,
    /// Debian 12 and its backports, for the host's architecture.
    Backports,
    /// Debian 13 and its backports, for the host's architecture.
    Newest,
    /// The same, for arm64.
    NewestArm64,
    /// Debian 13 without its backports, for arm64.
    Distro,
    /// The host's own sources.
    Own,
}

impl Archive {
    /// The suites that take the place of the host's own sources.
    fn suites(self) -> &'static [&'static str] {
        match self {
            Self::Arm64 if apt::release() == Some("trixie") => &["bookworm", "bookworm-security"],
            Self::Arm64 | Self::Own => &[],
            Self::Backports => &["bookworm", "bookworm-backports"],
            Self::Distro => &["trixie", "trixie-security"],
            Self::Newest | Self::NewestArm64 => &["trixie", "trixie-backports"],
        }
    }
}

/// An apt with state of its own.
struct Apt {
    archive: Archive,
    state: tempfile::TempDir,
}

impl Apt {
    fn for_packages(archive: Archive, packages: &[&str]) -> Result<Self> {
        let names = packages.join(", ");
        ensure!(
            process::find("apt-get").is_some(),
            "fetching Debian's {names} needs apt-get and dpkg-deb with a Debian source"
        );
        announce(format!("Fetching Debian's {names}"));
        let apt = Self { archive, state: tempfile::tempdir()? };
        let state = apt.state.path();
        files::make_folder(&state.join("lists/partial"))?;
        files::make_folder(&state.join("archives/partial"))?;
        files::update(&state.join("status"), b"")?;
        let lines = archive.suites().iter().map(|suite| source_line(suite));
        files::update(&state.join("sources.list"), lines.collect::<Result<String>>()?.as_bytes())?;
        apt.command("apt-get").arg("update").read()?;
        Ok(apt)
    }

    fn archives(&self) -> PathBuf {
        self.state.path().join("archives")
    }

    fn download(&self, packages: &[&str]) -> Result<()> {
        let flags = ["install", "--yes", "--download-only", "--no-install-recommends"];
        self.command("apt-get").args(flags).args(packages).read()?;
        Ok(())
    }

    fn first_dependency(&self, package: &str) -> Result<String> {
        let listing =
            self.command("apt-cache").env("LC_ALL", "C").args(["depends", package]).read()?;
        let first = listing.lines().find_map(|line| line.trim().strip_prefix("Depends: "));
        first.map(Into::into).with_context(|| format!("{package} depends on nothing"))
    }

    fn command(&self, program: &str) -> Command {
        let state = self.state.path().display();
        let mut options = vec![
            format!("Dir::State={state}"),
            format!("Dir::State::status={state}/status"),
            format!("Dir::Cache={state}"),
            format!("Dir::Cache::archives={state}/archives"),
            "Debug::NoLocking=true".into(),
            "APT::Sandbox::User=root".into(),
        ];
        if matches!(self.archive, Archive::Arm64 | Archive::NewestArm64 | Archive::Distro) {
            options.extend(["APT::Architecture=arm64".into(), "APT::Architectures=arm64".into()]);
        }
        let backports = self.archive.suites().iter().find(|suite| suite.ends_with("-backports"));
        if let Some(suite) = backports {
            options.push(format!("APT::Default-Release={suite}"));
        }
        if !self.archive.suites().is_empty() {
            options.push(format!("Dir::Etc::SourceList={state}/sources.list"));
            options.push("Dir::Etc::SourceParts=-".into());
        }
        let mut command = Command::new(program);
        command.arg("--quiet");
        for option in options {
            command.arg("-o").arg(option);
        }
        command
    }
}

/// The source line for a suite, on the mirror that serves this host its own release or its security updates.
fn source_line(suite: &str) -> Result<String> {
    let targets = Command::new("apt-get")
        .args(["indextargets", "--no-release-info", "--format", "$(RELEASE) $(REPO_URI)"])
        .read()?;
    let release = apt::release().context("this host is not Debian 12 or 13")?;
    let own = format!("{release}{}", if suite.ends_with("-security") { "-security" } else { "" });
    let mirror = targets
        .lines()
        .find_map(|line| line.strip_prefix(&own)?.strip_prefix(' '))
        .with_context(|| format!("apt has no source for {own}"))?;
    Ok(format!(
        "deb [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] {mirror} {suite} main\n"
    ))
}

/// Unpacks `packages`, into a folder of the cache. With `follow`, each is a metapackage, and
/// stands for the first package that it depends on.
pub fn unpack(archive: Archive, name: &str, packages: &[&str], follow: bool) -> Result<PathBuf> {
    fetch(archive, name, packages, |apt, archives| {
        for package in packages {
            let package = if follow { apt.first_dependency(package)? } else { package.to_string() };
            apt.command("apt-get").current_dir(archives).args(["download", &package]).read()?;
        }
        Ok(())
    })
}

/// Unpacks arm64 `packages` and all that they depend on, into a folder of the cache.
pub fn unpack_with_dependencies(name: &str, packages: &[&str]) -> Result<PathBuf> {
    with_dependencies(Archive::Arm64, name, packages)
}

/// The same, from any archive.
pub fn with_dependencies(archive: Archive, name: &str, packages: &[&str]) -> Result<PathBuf> {
    fetch(archive, name, packages, |apt, _| apt.download(packages))
}

/// Puts the files of `packages`, and of all that they depend on, in the folder `to`.
pub fn download(archive: Archive, packages: &[&str], to: &Path) -> Result<()> {
    let apt = Apt::for_packages(archive, packages)?;
    apt.download(packages)?;
    for file in package_files(&apt.archives())? {
        // apt writes an epoch's colon as %3a, and later takes that for an escape.
        let name = file.file_name().unwrap_or_default().to_string_lossy().replace('%', "_");
        files::copy(&file, &to.join(name))?;
    }
    Ok(())
}

fn fetch(
    archive: Archive,
    name: &str,
    packages: &[&str],
    download: impl FnOnce(&Apt, &Path) -> Result<()>,
) -> Result<PathBuf> {
    let entry = Entry::open(&format!("debian/{name}"))?;
    let root = entry.path.join("root");
    entry.step("unpack", &Key::default().with(packages.join(" ")), || {
        let apt = Apt::for_packages(archive, packages)?;
        download(&apt, &apt.archives())?;
        files::remove_folder(&root)?;
        extract_all(&apt.archives(), &root)
    })?;
    Ok(root)
}

fn package_files(folder: &Path) -> Result<Vec<PathBuf>> {
    let mut names = files::list(folder)?;
    names.retain(|file| file.extension().is_some_and(|extension| extension == "deb"));
    Ok(names.iter().map(|name| folder.join(name)).collect())
}

/// Unpacks each package in `folder` into `root`.
pub fn extract_all(folder: &Path, root: &Path) -> Result<()> {
    for file in package_files(folder)? {
        Command::new("dpkg-deb").arg("--extract").arg(file).arg(root).read()?;
    }
    Ok(())
}
