//! A temporary git repository, on which no setting or variable of the user's has any effect.

use std::path::PathBuf;
use std::process::Command;

use anyhow::Result;
use tempfile::TempDir;

use crate::host::process::Run;
use crate::host::{files, packages};

/// Who makes each commit, and when. The date is fixed, so that the same input gives the same patches.
const IDENTITY: [(&str, &str); 6] = [
    ("GIT_AUTHOR_NAME", "xomvisor"),
    ("GIT_AUTHOR_EMAIL", "xomvisor@example.invalid"),
    ("GIT_AUTHOR_DATE", "2026-12-25T00:00:00Z"),
    ("GIT_COMMITTER_NAME", "xomvisor"),
    ("GIT_COMMITTER_EMAIL", "xomvisor@example.invalid"),
    ("GIT_COMMITTER_DATE", "2026-12-25T00:00:00Z"),
];

/// A patch's file name, and its contents.
pub type PatchFile = (PathBuf, Vec<u8>);

/// The repository. git's own folder is beside its files, and not among them.
pub struct Repository {
    folder: TempDir,
}

impl Repository {
    /// Makes an empty one.
    pub fn new() -> Result<Self> {
        packages::ensure(&[crate::needs!["git" => "git"]])?;
        let repository = Self { folder: tempfile::tempdir()? };
        files::make_folder(&repository.tree())?;
        repository.git().args(["init", "--template="]).read()?;
        Ok(repository)
    }

    /// The folder with its files.
    pub fn tree(&self) -> PathBuf {
        self.folder.path().join("tree")
    }

    /// Commits those as they are, and returns the commit's name.
    pub fn commit(&self, message: &str) -> Result<String> {
        self.git().args(["add", "--all", "--force"]).read()?;
        self.git().args(["commit", "--allow-empty", "--message", message]).read()?;
        Ok(self.git().args(["rev-parse", "HEAD"]).read()?.trim().into())
    }

    /// Applies a patch, and commits it with its own message.
    pub fn apply(&self, patch: &str) -> Result<()> {
        let file = self.folder.path().join("patch");
        files::update(&file, patch.as_bytes())?;
        self.git().arg("am").arg(file).read()?;
        Ok(())
    }

    /// The commits since `base` as patches, with each `fixup!` folded into the one that it names.
    pub fn patches_since(&self, base: &str) -> Result<Vec<PatchFile>> {
        // Before git 2.44, only an interactive rebase folds them.
        let rebase = ["rebase", "--interactive", "--autosquash", base];
        self.git().env("GIT_SEQUENCE_EDITOR", ":").args(rebase).read()?;

        let out = self.folder.path().join("patches");
        let format = ["format-patch", "--zero-commit", "--no-signature", "--output-directory"];
        self.git().args(format).arg(&out).arg(base).read()?;
        let mut patches = Vec::new();
        for name in files::list(&out)? {
            let contents = files::read(&out.join(&name))?;
            patches.push((name, contents));
        }
        Ok(patches)
    }

    fn git(&self) -> Command {
        let mut git = Command::new("git");
        // Such settings as apply.whitespace and core.autocrlf would change the kernel's source.
        for (name, _) in std::env::vars_os() {
            if name.as_encoded_bytes().starts_with(b"GIT_") {
                git.env_remove(name);
            }
        }
        git.env("HOME", self.folder.path()).env("XDG_CONFIG_HOME", self.folder.path());
        git.env("GIT_CONFIG_NOSYSTEM", "1").env("GIT_ATTR_NOSYSTEM", "1");
        git.env("GIT_DIR", self.folder.path().join("git")).env("GIT_WORK_TREE", self.tree());
        git.envs(IDENTITY).current_dir(self.tree());
        // Nothing may go on in the background while the folder is removed.
        git.args(["-c", "maintenance.auto=false", "-c", "gc.auto=0"]);
        git
    }
}
