//! The cache, which holds everything that is slow to make and can be made again.

use std::env;
use std::fs::{self, File};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use sha2::{Digest, Sha256};

use crate::process::path_from;
use crate::{announce, files};

/// `$XOMVISOR_CACHE`, or else `xomvisor` in the user's cache folder.
pub fn folder() -> Result<PathBuf> {
    let folder = path_from("XOMVISOR_CACHE")
        .or_else(|| Some(path_from("XDG_CACHE_HOME")?.join("xomvisor")))
        .or_else(|| Some(env::home_dir()?.join(".cache/xomvisor")))
        .context("there is no home folder for the cache: set XOMVISOR_CACHE")?;
    Ok(std::path::absolute(folder)?)
}

/// A folder of the cache, which no other process uses while this value lives.
pub struct Entry {
    /// Where it is.
    pub path: PathBuf,
    _lock: File,
}

impl Entry {
    /// Creates the folder if need be, and waits for it to be free.
    pub fn open(name: &str) -> Result<Self> {
        let path = folder()?.join(name);
        files::make_folder(&path)?;
        let lock = File::create(path.join("lock"))
            .with_context(|| format!("cannot write in {}", path.display()))?;
        if lock.try_lock().is_err() {
            announce(format!("Waiting for another build to finish with {}", path.display()));
            lock.lock()?;
        }
        Ok(Self { path, _lock: lock })
    }

    /// Runs `work`, unless the last run of this `step` had the same key and finished.
    pub fn step(&self, step: &str, key: &Key, work: impl FnOnce() -> Result<()>) -> Result<()> {
        let stamp = self.path.join(format!("{step}.done"));
        if fs::read_to_string(&stamp).is_ok_and(|done| done == key.to_string()) {
            return Ok(());
        }
        files::update(&stamp, b"")?;
        work()?;
        files::update(&stamp, key.to_string().as_bytes())
    }
}

/// A digest of a step's inputs.
#[derive(Clone, Default)]
pub struct Key(Sha256);

impl Key {
    /// Adds a value.
    pub fn with(mut self, input: impl AsRef<[u8]>) -> Self {
        self.0.update(input.as_ref().len().to_le_bytes());
        self.0.update(input);
        self
    }

    /// Adds the name and contents of every file below a folder.
    pub fn with_folder(mut self, folder: &Path) -> Result<Self> {
        for file in files::list(folder)? {
            self = self
                .with(file.as_os_str().as_encoded_bytes())
                .with(files::read(&folder.join(&file))?);
        }
        Ok(self)
    }

    /// Adds the size and time of a file that is too large to read each time.
    pub fn with_stamp_of(self, file: &Path) -> Result<Self> {
        let metadata = fs::metadata(file)
            .or_else(|_| fs::symlink_metadata(file))
            .with_context(|| format!("cannot read {}", file.display()))?;
        Ok(self.with(format!("{} {:?}", metadata.len(), metadata.modified()?)))
    }
}

impl std::fmt::Display for Key {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        const SHOWN_BYTES: usize = 8;
        for byte in &self.0.clone().finalize()[..SHOWN_BYTES] {
            write!(f, "{byte:02x}")?;
        }
        Ok(())
    }
}
