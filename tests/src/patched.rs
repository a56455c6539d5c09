//! Debian's source of Linux, patched as a packager would do it.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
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
        // It is too large for a /tmp that is in memory.
        let linux = Self { folder: tempfile::tempdir_in(built("test")).unwrap() };
        let mut command = Command::new(built("bin/xomvisor"));
        command.args(["kernel", "patches", "--linux", &series.to_string(), "--out"]);
        command.arg(linux.file("patches")).read().unwrap();

        files::make_folder(&linux.tree()).unwrap();
        let mut tar = Command::new("tar");
        tar.args(["--extract", "--strip-components=1", "--no-same-owner", "--file"]);
        tar.arg(Origin::debian(series).unwrap().path().unwrap());
        tar.current_dir(linux.tree()).read().unwrap();

        // To commit the other 90,000 files would take a minute, and `git am` does not look at them.
        linux.git().arg("init").read().unwrap();
        linux.git().args(["add", "--force"]).args(linux.files_to_patch()).read().unwrap();
        linux.git().args(["commit", "--message", "Linux"]).read().unwrap();
        let applied = linux.git().arg("am").args(linux.patches()).output().unwrap();
        let errors = String::from_utf8_lossy(&applied.stderr);
        assert!(applied.status.success() && errors.is_empty(), "{errors}");
        linux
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

    /// The files that the patches name, and that the tree has.
    fn files_to_patch(&self) -> BTreeSet<PathBuf> {
        let mut names = BTreeSet::new();
        for patch in self.patches() {
            for line in files::read_text(&patch).unwrap().lines() {
                if let Some(name) = line.strip_prefix("--- a/").map(Path::new)
                    && self.tree().join(name).exists()
                {
                    names.insert(name.to_owned());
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
