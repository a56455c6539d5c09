//! Debian's source of Linux, patched as a packager would do it.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::process::Command;

use tempfile::TempDir;
use xomvisor::build::series::Series;
use xomvisor::build::source::Origin;
use xomvisor::host::files;
use xomvisor::host::process::Run;

use crate::built;

/// A tree that has been through `xomvisor kernel patches` and `git am`, and nothing else of ours.
pub struct PatchedLinux {
    folder: TempDir,
}

impl PatchedLinux {
    /// Unpacks and patches it. The test fails if git has anything to complain of.
    pub fn new(series: Series) -> Self {
        let linux = Self::with_patches(series);
        linux.tar(series).read().unwrap();
        linux.apply();
        linux
    }

    /// The same with only the files that the patches touch, which takes seconds and not minutes.
    pub fn only_changed_files(series: Series) -> Self {
        let linux = Self::with_patches(series);
        let mut tar = linux.tar(series);
        tar.args(["--wildcards", "--no-wildcards-match-slash"]);
        tar.args(linux.files_to_patch().iter().map(|name| format!("*/{name}"))).read().unwrap();
        linux.apply();
        linux
    }

    fn with_patches(series: Series) -> Self {
        // The source is too large for a /tmp that is in memory.
        let linux = Self { folder: tempfile::tempdir_in(built("test")).unwrap() };
        let mut command = Command::new(built("bin/xomvisor"));
        command.args(["kernel", "patches", "--linux", &series.to_string(), "--out"]);
        command.arg(linux.file("patches")).read().unwrap();
        files::make_folder(&linux.tree()).unwrap();
        linux
    }

    /// The command that unpacks Debian's source into the tree.
    fn tar(&self, series: Series) -> Command {
        let mut tar = Command::new("tar");
        tar.args(["--extract", "--strip-components=1", "--no-same-owner", "--file"]);
        tar.arg(Origin::debian(series).unwrap().path().unwrap()).current_dir(self.tree());
        tar
    }

    fn apply(&self) {
        // To commit the other 90,000 files would take a minute, and `git am` does not look at them.
        self.git().arg("init").read().unwrap();
        self.git().args(["add", "--force"]).args(self.files_to_patch()).read().unwrap();
        self.git().args(["commit", "--message", "Linux"]).read().unwrap();
        let applied = self.git().arg("am").args(self.patches()).output().unwrap();
        let errors = String::from_utf8_lossy(&applied.stderr);
        assert!(applied.status.success() && errors.is_empty(), "{errors}");
    }

    /// The top of the source.
    pub fn tree(&self) -> PathBuf {
        self.file("linux")
    }

    /// A path beside that, which goes when the tree does.
    pub fn file(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// The patches, in the order of their list for quilt.
    pub fn patches(&self) -> Vec<PathBuf> {
        let folder = self.file("patches");
        let list = files::read_text(&folder.join("series")).unwrap();
        list.lines().map(|name| folder.join(name)).collect()
    }

    /// The files of Linux's own that the patches change.
    fn files_to_patch(&self) -> BTreeSet<String> {
        let mut names = BTreeSet::new();
        for patch in self.patches() {
            for line in files::read_text(&patch).unwrap().lines() {
                if let Some(name) = line.strip_prefix("--- a/") {
                    names.insert(name.into());
                }
            }
        }
        names
    }

    /// git, with its default settings.
    fn git(&self) -> Command {
        let mut git = Command::new("git");
        git.env_clear().env("PATH", std::env::var_os("PATH").unwrap());
        git.env("GIT_CONFIG_NOSYSTEM", "1").current_dir(self.tree());
        git.args(["-c", "user.name=test", "-c", "user.email=test@example.invalid"]);
        git
    }
}
