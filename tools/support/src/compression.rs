//! Files as Debian and Linux compress them: modules and configurations.

use std::io::Read;

use anyhow::{Context, Result, ensure};
use xomvisor_guest_loader::Size;

/// How a gzip file starts.
pub(crate) const GZIP_MAGIC: &[u8] = b"\x1f\x8b";
const XZ_MAGIC: &[u8] = b"\xfd7zXZ\0";
const ZSTD_MAGIC: &[u8] = b"\x28\xb5\x2f\xfd";

const DAMAGED: &str = "its compressed data is cut short or damaged: copy it again";

/// What a gzip, xz or zstd file holds, which may be `limit` bytes at most. Any other file comes back as it is.
pub fn expand(file: Vec<u8>, limit: u64) -> Result<Vec<u8>> {
    let Some(reader) = open(&file)? else { return Ok(file) };
    let mut contents = Vec::new();
    match reader.take(limit + 1).read_to_end(&mut contents) {
        Err(error) if error.kind() == std::io::ErrorKind::OutOfMemory => return Err(error.into()),
        outcome => outcome.context(DAMAGED)?,
    };
    ensure!(contents.len() as u64 <= limit, "it expands to more than {}", Size(limit));
    Ok(contents)
}

/// Whether a file is compressed, and what it holds starts with `prefix`.
pub(crate) fn holds(file: &[u8], prefix: &[u8]) -> bool {
    let Ok(Some(mut reader)) = open(file) else { return false };
    let mut start = vec![0; prefix.len()];
    reader.read_exact(&mut start).is_ok() && start == prefix
}

fn open(file: &[u8]) -> Result<Option<Box<dyn Read + '_>>> {
    if file.starts_with(GZIP_MAGIC) {
        Ok(Some(Box::new(flate2::read::MultiGzDecoder::new(file))))
    } else if file.starts_with(XZ_MAGIC) {
        Ok(Some(Box::new(lzma_rust2::XzReader::new(file, true))))
    } else if file.starts_with(ZSTD_MAGIC) {
        Ok(Some(Box::new(ruzstd::decoding::StreamingDecoder::new(file).context(DAMAGED)?)))
    } else {
        Ok(None)
    }
}
