//! File operations whose errors name the file.

use std::fs;
use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use walkdir::WalkDir;
use xomvisor_guest_loader::Size;

use crate::output;

/// The most bytes in a file of settings, of options or of exceptions.
pub const MAX_SETTINGS_SIZE: u64 = 16 << 20;

/// Reads a file.
pub fn read(path: &Path) -> Result<Vec<u8>> {
    fs::read(path).with_context(|| format!("cannot read {}", path.display()))
}

/// Reads a file or a pipe that may hold `limit` bytes at most.
pub fn read_at_most(path: &Path, limit: u64) -> Result<Vec<u8>> {
    let read = || {
        let file = fs::File::open(path)?;
        let known_size = file.metadata()?.len();
        let mut bytes = Vec::new();
        if known_size <= limit {
            bytes.try_reserve_exact(known_size as usize).context("out of memory")?;
            file.take(limit + 1).read_to_end(&mut bytes)?;
        }
        ensure!(known_size.max(bytes.len() as u64) <= limit, "it is larger than {}", Size(limit));
        Ok(bytes)
    };
    read().with_context(|| format!("cannot read {}", path.display()))
}

/// Reads a text file however an editor saved it: with CRLF, a byte-order mark, or as UTF-16.
pub fn read_text(path: &Path) -> Result<String> {
    Ok(decode_text(&read(path)?))
}

/// The same, for the bytes of one.
pub fn decode_text(bytes: &[u8]) -> String {
    let utf16 = |bytes: &[u8], unit: fn([u8; 2]) -> u16| {
        String::from_utf16_lossy(&bytes.as_chunks().0.iter().copied().map(unit).collect::<Vec<_>>())
    };
    let text = match bytes {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes),
        bytes => String::from_utf8_lossy(bytes).into_owned(),
    };
    text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n")
}

/// Makes a folder and its parents.
pub fn make_folder(path: &Path) -> Result<()> {
    fs::create_dir_all(path).with_context(|| format!("cannot create {}", path.display()))
}

/// Removes a folder and all that is in it, if it exists.
pub fn remove_folder(path: &Path) -> Result<()> {
    if path.exists() {
        fs::remove_dir_all(path).with_context(|| format!("cannot remove {}", path.display()))?;
    }
    Ok(())
}

/// Makes `path` hold `contents`, in one step. If it holds them already it keeps its time stamp, so that
/// `make` has nothing to redo. It is for our own files: [`output::write`] is for those that a user names.
pub fn update(path: &Path, contents: &[u8]) -> Result<()> {
    if fs::read(path).is_ok_and(|old| old == contents) {
        return Ok(());
    }
    make_folder(path.parent().unwrap_or(path))?;
    let draft = path.with_added_extension(format!("{}.part", std::process::id()));
    let outcome = fs::write(&draft, contents).and_then(|()| fs::rename(&draft, path));
    if outcome.is_err() {
        let _ = fs::remove_file(&draft);
    }
    outcome.with_context(|| format!("cannot write {}", path.display()))
}

/// [`output::write`], for a file that must be there.
pub fn rewrite(path: &Path, contents: &[u8]) -> Result<()> {
    path.metadata()?;
    output::write(path, contents)
}

/// Room for `size` bytes, or an error where an ordinary allocation would abort.
pub fn buffer(size: usize) -> Result<Vec<u8>> {
    let mut buffer = Vec::new();
    let outcome = buffer.try_reserve_exact(size);
    outcome.ok().with_context(|| format!("out of memory: it takes {}", Size(size as u64)))?;
    Ok(buffer)
}

/// A copy of `bytes`, in such a buffer.
pub fn copy_of(bytes: &[u8]) -> Result<Vec<u8>> {
    let mut copy = buffer(bytes.len())?;
    copy.extend_from_slice(bytes);
    Ok(copy)
}

/// As [`update`], from another file and with its permissions.
pub fn copy(from: &Path, to: &Path) -> Result<()> {
    update(to, &read(from)?)?;
    Ok(fs::set_permissions(to, fs::metadata(from)?.permissions())?)
}

/// Makes `path` a symbolic link to `target`, in place of any older link.
pub fn link(target: &Path, path: &Path) -> Result<()> {
    make_folder(path.parent().unwrap_or(path))?;
    if path.is_symlink() {
        fs::remove_file(path)?;
    }
    std::os::unix::fs::symlink(target, path)
        .with_context(|| format!("cannot make the link {}", path.display()))
}

/// The files below `folder`, relative to it and in order. None if it does not exist.
pub fn list(folder: &Path) -> Result<Vec<PathBuf>> {
    if !folder.exists() {
        return Ok(Vec::new());
    }
    let mut files = Vec::new();
    for entry in WalkDir::new(folder).sort_by_file_name() {
        let entry = entry?;
        if !entry.file_type().is_dir() {
            files.push(entry.path().strip_prefix(folder)?.to_owned());
        }
    }
    Ok(files)
}

/// As [`copy`], for every file below a folder.
pub fn copy_all(from: &Path, to: &Path) -> Result<()> {
    for file in list(from)? {
        copy(&from.join(&file), &to.join(&file))?;
    }
    Ok(())
}
