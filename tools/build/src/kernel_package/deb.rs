//! Making one Debian package from a folder of files.

use std::fs::Permissions;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;
use std::time::{SystemTime, UNIX_EPOCH};

use anyhow::{Context, Result};
use tempfile::TempDir;

use crate::host::process::Run;
use crate::host::{files, packages};
use crate::kernel::Kernel;

/// What most scripts start with, in place of the lines that name it.
const COMMON: &str = include_str!("../../package/common");
const INCLUDES_COMMON: &str = "# shellcheck source=tools/build/package/common\n. ./common\n";

/// A package for one kernel, while its files are gathered.
pub struct Deb {
    stage: TempDir,
    /// What stands for each word such as `@RELEASE@` in its files.
    words: Vec<(&'static str, String)>,
}

/// What `DEBIAN/control` says of it.
pub struct Control<'a> {
    /// The start of its name, such as `linux-image`.
    pub kind: &'a str,
    /// The fields that name other packages, a line each.
    pub relations: &'a str,
    /// One line, and then more that each start with a space.
    pub description: &'a str,
}

impl Deb {
    pub fn new(kernel: &Kernel) -> Result<Self> {
        packages::ensure(&[packages::PACKAGE])?;
        let release = kernel.release()?;
        let time = build_time()?;
        let plain = release.to_lowercase().replace('_', "-");
        let words = vec![
            ("@VERSION@", format!("{plain}-{time}")),
            ("@NAME@", plain),
            // systemd allows fewer letters than a release may have.
            ("@UNIT@", release.replace(['+', '~'], "_")),
            ("@RELEASE@", release),
            ("@TIME@", time.to_string()),
            // The newest build's command is preferred. A priority has 31 bits.
            ("@PRIORITY@", (time / 60).to_string()),
            ("@HAS_ACPI@", kernel.has("CONFIG_ACPI")?.to_string()),
            ("@NEEDS_PAUTH@", (!kernel.has("CONFIG_XOMVISOR_HINT_SPACE")?).to_string()),
        ];
        Ok(Self { stage: tempfile::tempdir()?, words })
    }

    /// Gives one more word its meaning.
    pub fn define(&mut self, word: &'static str, meaning: impl ToString) {
        self.words.push((word, meaning.to_string()));
    }

    /// Where a file of the package goes. `@RELEASE@` in its name stands for the release.
    pub fn path(&self, name: &str) -> PathBuf {
        self.stage.path().join(self.fill(name))
    }

    fn fill(&self, template: &str) -> String {
        let mut text = template.replace(INCLUDES_COMMON, COMMON);
        for (word, meaning) in &self.words {
            text = text.replace(word, meaning);
        }
        text
    }

    /// Adds a file, with its words filled in.
    pub fn add(&self, name: &str, template: &str) -> Result<()> {
        files::update(&self.path(name), self.fill(template).as_bytes())
    }

    /// The same, for one that is run.
    pub fn add_script(&self, name: &str, template: &str) -> Result<()> {
        self.add(name, template)?;
        Ok(std::fs::set_permissions(self.path(name), Permissions::from_mode(0o755))?)
    }

    /// Adds a symbolic link.
    pub fn add_link(&self, name: &str, target: &str) -> Result<()> {
        files::link(self.fill(target).as_ref(), &self.path(name))
    }

    /// Writes it to the folder `out`, and returns its path.
    pub fn finish(self, control: &Control, out: &Path) -> Result<PathBuf> {
        let Control { kind, relations, description } = control;
        let name = self.fill(&format!("{kind}-@NAME@"));
        let text = format!(
            "Package: {name}\nVersion: @VERSION@\nArchitecture: arm64\nMaintainer: xomvisor\n\
             Section: kernel\nPriority: optional\n{relations}\nDescription: {description}\n"
        );
        self.add("DEBIAN/control", &text)?;

        // The permissions must not depend on the user's umask.
        Command::new("chmod").args(["-R", "u=rwX,go=rX"]).arg(self.stage.path()).read()?;
        let package = out.join(format!("{name}_arm64.deb"));
        let flags = ["--root-owner-group", "-Zgzip", "-z6", "--build"];
        Command::new("dpkg-deb").args(flags).args([self.stage.path(), &package]).read()?;
        Ok(package)
    }
}

/// In seconds since 1970, and the same for all the packages that this process makes. It rises from build to
/// build, whatever becomes of the cache and wherever they are made.
fn build_time() -> Result<u64> {
    static NOW: LazyLock<SystemTime> = LazyLock::new(SystemTime::now);
    match std::env::var("SOURCE_DATE_EPOCH") {
        Ok(given) => given.parse().context("SOURCE_DATE_EPOCH must be a number of seconds"),
        Err(_) => Ok(NOW.duration_since(UNIX_EPOCH)?.as_secs()),
    }
}
