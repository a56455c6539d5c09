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
/// The offsets of the directory's fields, which follow the magic number.
const VERSION_FIELD: usize = 8;
const CHECKSUM_FIELD: usize = 12;
/// The checksum covers all from here to the end of the file.
const ENTRIES: usize = 16;
/// An entry is a part's offset and then its size, in 64 bits each.
const ENTRY_SIZE: usize = 16;
const DIRECTORY_SIZE: usize = ENTRIES + 4 * ENTRY_SIZE;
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
    let start = image_size(hypervisor)?;
    if start < hypervisor.len() as u64 || start > MAX_HYPERVISOR_SIZE {
        return None;
    }
    let mut payload = alloc::vec![0; DIRECTORY_SIZE];
    let in_order = [parts.config, parts.bootargs, parts.kernel, parts.initrd];
    for (index, part) in in_order.into_iter().enumerate() {
        let offset = payload.len().next_multiple_of(ALIGN);
        payload.resize(offset, 0);
        payload.extend(part);
        let entry = ENTRIES + ENTRY_SIZE * index;
        put(&mut payload, entry, &(offset as u64).to_le_bytes());
        put(&mut payload, entry + 8, &(part.len() as u64).to_le_bytes());
    }
    let checksum = crc32fast::hash(&payload[ENTRIES..]);
    put(&mut payload, 0, MAGIC);
    put(&mut payload, VERSION_FIELD, &VERSION.to_le_bytes());
    put(&mut payload, CHECKSUM_FIELD, &checksum.to_le_bytes());

    let mut file = hypervisor.to_vec();
    file.resize(start as usize, 0);
    file.extend(payload);
    let size = file.len() as u64;
    put(&mut file, LOAD_OFFSET, &0_u64.to_le_bytes());
    put(&mut file, IMAGE_SIZE, &size.to_le_bytes());
    Some(file)
}

fn put(file: &mut [u8], offset: usize, field: &[u8]) {
    file[offset..][..field.len()].copy_from_slice(field);
}

/// Checks all that follows the hypervisor's memory, and finds the parts in it. They are in order,
/// and apart.
pub fn read(payload: &[u8]) -> Result<Parts<Range<usize>>, Error> {
    if payload.len() < DIRECTORY_SIZE || !payload.starts_with(MAGIC) {
        return Err(Error::Damaged);
    }
    let version = u32_at(payload, VERSION_FIELD).ok_or(Error::Damaged)?;
    if version != VERSION {
        return Err(Error::Version(version));
    }
    if u32_at(payload, CHECKSUM_FIELD) != Some(crc32fast::hash(&payload[ENTRIES..])) {
        return Err(Error::Damaged);
    }
    let config = find_part(payload, 0, DIRECTORY_SIZE).ok_or(Error::Damaged)?;
    let bootargs = find_part(payload, 1, config.end).ok_or(Error::Damaged)?;
    let kernel = find_part(payload, 2, bootargs.end).ok_or(Error::Damaged)?;
    let initrd = find_part(payload, 3, kernel.end).ok_or(Error::Damaged)?;
    Ok(Parts { config, bootargs, kernel, initrd })
}

/// The part that the directory has at `index`, unless it starts before `earliest` or leaves the file.
fn find_part(payload: &[u8], index: usize, earliest: usize) -> Option<Range<usize>> {
    let entry = ENTRIES + ENTRY_SIZE * index;
    let start = usize::try_from(u64_at(payload, entry)?).ok()?;
    let size = usize::try_from(u64_at(payload, entry + 8)?).ok()?;
    let end = start.checked_add(size)?;
    if start < earliest || !start.is_multiple_of(ALIGN) || end > payload.len() {
        return None;
    }
    Some(start..end)
}
