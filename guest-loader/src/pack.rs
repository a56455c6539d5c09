//! The file that `xomvisor pack` writes: the hypervisor, then a directory and the guest's parts.
//! `docs/packing.md` gives the format.

use alloc::vec::Vec;
use core::ops::Range;

use xomvisor_abi::MAX_HYPERVISOR_SIZE;

use crate::bytes::{u32_at, u64_at};

/// The version of the format.
pub const VERSION: u32 = 1;

/// Fields of the hypervisor's Image header. In a pack, the size covers the whole file.
const LOAD_OFFSET: usize = 8;
const IMAGE_SIZE: usize = 16;

const MAGIC: &[u8; 8] = b"XOMVPACK";
/// The checksum covers all from here to the end of the file.
const ENTRIES: usize = 16;
const DIRECTORY_SIZE: usize = ENTRIES + 4 * 16;
/// No guest has larger pages, so no two parts share one.
const ALIGN: usize = 64 << 10;

/// What is wrong with a pack.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs, reason = "the messages say it")]
pub enum Error {
    #[error("the packed file is cut short or damaged: copy it again")]
    Damaged,
    #[error(
        "the packed file is version {0} but this xomvisor reads version {VERSION}: pack it again"
    )]
    Version(u32),
    #[error("both the packed file and the device tree have {0}: remove one")]
    Twice(&'static str),
}

/// The parts of a pack. One that is absent is empty.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Parts<T> {
    /// A device tree that holds `/chosen/xomvisor`.
    pub config: T,
    /// The command line, with a final NUL.
    pub bootargs: T,
    /// An Image or Image.gz.
    pub kernel: T,
    /// The initial RAM disk.
    pub initrd: T,
}

/// The memory that a hypervisor's header asks for.
pub fn image_size(header: &[u8]) -> Option<u64> {
    u64_at(header, IMAGE_SIZE)
}

/// Joins `xomvisor.bin` and the parts. `None` if that is not what `hypervisor` is.
pub fn write(hypervisor: &[u8], parts: &Parts<&[u8]>) -> Option<Vec<u8>> {
    let start = image_size(hypervisor)
        .filter(|size| (hypervisor.len() as u64..=MAX_HYPERVISOR_SIZE).contains(size))?
        as usize;
    let mut payload = alloc::vec![0; DIRECTORY_SIZE];
    for (index, part) in
        [parts.config, parts.bootargs, parts.kernel, parts.initrd].iter().enumerate()
    {
        payload.resize(payload.len().next_multiple_of(ALIGN), 0);
        let entry = [payload.len(), part.len()].map(|number| (number as u64).to_le_bytes());
        payload[ENTRIES + 16 * index..][..16].copy_from_slice(entry.as_flattened());
        payload.extend(*part);
    }
    let head =
        [&MAGIC[..], &VERSION.to_le_bytes(), &crc32fast::hash(&payload[ENTRIES..]).to_le_bytes()];
    payload[..ENTRIES].copy_from_slice(&head.concat());

    let mut file = hypervisor.to_vec();
    file.resize(start, 0);
    file.extend(payload);
    let header = [0, file.len() as u64].map(u64::to_le_bytes);
    file[LOAD_OFFSET..][..16].copy_from_slice(header.as_flattened());
    Some(file)
}

/// Checks all that follows the hypervisor's memory, and finds the parts in it. They are in order,
/// and apart.
pub fn read(payload: &[u8]) -> Result<Parts<Range<usize>>, Error> {
    let directory: &[u8; DIRECTORY_SIZE] =
        payload.first_chunk().filter(|bytes| bytes.starts_with(MAGIC)).ok_or(Error::Damaged)?;
    let word = |at| u32_at(directory, at).unwrap_or(0);
    if word(8) != VERSION {
        return Err(Error::Version(word(8)));
    }
    if word(12) != crc32fast::hash(&payload[ENTRIES..]) {
        return Err(Error::Damaged);
    }
    let mut free = DIRECTORY_SIZE;
    let mut part = |index: usize| {
        let number = |at| usize::try_from(u64_at(directory, ENTRIES + 16 * index + at)?).ok();
        let start = number(0).filter(|start| *start >= free && start.is_multiple_of(ALIGN))?;
        free = start.checked_add(number(8)?).filter(|end| *end <= payload.len())?;
        Some(start..free)
    };
    let mut all =
        || Some(Parts { config: part(0)?, bootargs: part(1)?, kernel: part(2)?, initrd: part(3)? });
    all().ok_or(Error::Damaged)
}
