//! The file that `xomvisor pack` writes: the hypervisor, then a directory and the guest's parts.
//! `docs/packing.md` gives the format.

use alloc::vec::Vec;
use core::ops::Range;

use xomvisor_abi::{MAX_HYPERVISOR_SIZE, PAGE_SIZE};

use crate::bytes::{u32_at, u64_at};

/// The version of the format.
pub const VERSION: u32 = 1;

/// Fields of the hypervisor's Image header. In a pack, the size covers the whole file.
const LOAD_OFFSET: usize = 8;
const IMAGE_SIZE: usize = 16;

/// Where the hypervisor's second page has this mark, and after it the size of all that follows the
/// hypervisor's memory. The header cannot serve, since a loader of PE files need not copy the first page.
const SIZE_NOTE: usize = 4096;
const SIZE_MARK: &[u8; 8] = b"XOMVSIZE";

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
    #[error("a pack's device tree may hold at most 448 KiB: remove unused nodes")]
    LargeTree,
}

/// The parts of a pack. One that is absent is empty.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Parts<T> {
    /// A device tree: the machine's whole one, or just `/chosen/xomvisor`.
    pub config: T,
    /// The command line, with a final NUL.
    pub bootargs: T,
    /// An Image or Image.gz.
    pub kernel: T,
    /// The initial RAM disk.
    pub initrd: T,
}

impl<T: Copy> Parts<T> {
    fn in_order(&self) -> [T; 4] {
        [self.config, self.bootargs, self.kernel, self.initrd]
    }
}

/// The memory that a hypervisor's header asks for.
pub fn image_size(header: &[u8]) -> Option<u64> {
    u64_at(header, IMAGE_SIZE)
}

/// More than the size of a pack of these parts, even once it is padded to whole pages.
pub fn size_bound(parts: &Parts<&[u8]>) -> usize {
    let sizes = parts.in_order().map(|part| part.len() + ALIGN);
    MAX_HYPERVISOR_SIZE as usize + ALIGN + sizes.iter().sum::<usize>()
}

/// Joins `xomvisor.bin` and the parts. `None` if that is not what `hypervisor` is.
pub fn write(hypervisor: &[u8], parts: &Parts<&[u8]>) -> Option<Vec<u8>> {
    append(hypervisor.to_vec(), parts)
}

/// The same, in a buffer that holds the hypervisor. With room for [`size_bound`] bytes it does not grow.
pub fn append(mut file: Vec<u8>, parts: &Parts<&[u8]>) -> Option<Vec<u8>> {
    let start = image_size(&file)?;
    if start < file.len() as u64 || start > MAX_HYPERVISOR_SIZE {
        return None;
    }
    let start = start as usize;
    file.resize(start + DIRECTORY_SIZE, 0);
    for (index, part) in parts.in_order().into_iter().enumerate() {
        let offset = (file.len() - start).next_multiple_of(ALIGN);
        file.resize(start + offset, 0);
        file.extend_from_slice(part);
        let entry = start + ENTRIES + ENTRY_SIZE * index;
        put(&mut file, entry, &(offset as u64).to_le_bytes());
        put(&mut file, entry + 8, &(part.len() as u64).to_le_bytes());
    }
    let payload = &mut file[start..];
    let checksum = crc32fast::hash(&payload[ENTRIES..]);
    put(payload, 0, MAGIC);
    put(payload, VERSION_FIELD, &VERSION.to_le_bytes());
    put(payload, CHECKSUM_FIELD, &checksum.to_le_bytes());

    let size = file.len();
    put(&mut file, LOAD_OFFSET, &0_u64.to_le_bytes());
    put(&mut file, IMAGE_SIZE, &(size as u64).to_le_bytes());
    if is_hypervisor(&file) {
        put(&mut file, SIZE_NOTE + SIZE_MARK.len(), &((size - start) as u64).to_le_bytes());
    }
    Some(file)
}

/// Whether a file starts with the hypervisor. One from an earlier release is not recognised.
pub fn is_hypervisor(file: &[u8]) -> bool {
    file.get(SIZE_NOTE..).is_some_and(|note| note.starts_with(SIZE_MARK))
}

/// The parts in the file of a pack from any release. `None` if it is no pack.
pub fn open(file: &[u8]) -> Result<Option<Parts<&[u8]>>, Error> {
    // The directory follows the hypervisor's pool, which is all zeros in the file.
    let is_directory = |start: &usize| match file.get(start - MAGIC.len()..) {
        Some(bytes) => {
            bytes.starts_with(&[0; MAGIC.len()]) && bytes[MAGIC.len()..].starts_with(MAGIC)
        }
        None => false,
    };
    let page = PAGE_SIZE as usize;
    let Some(start) = (page..=MAX_HYPERVISOR_SIZE as usize).step_by(page).find(is_directory) else {
        return Ok(None);
    };
    let end = image_size(file).ok_or(Error::Damaged)?;
    let payload = file.get(start..end as usize).ok_or(Error::Damaged)?;
    let Parts { config, bootargs, kernel, initrd } = read(payload)?;
    Ok(Some(Parts {
        config: &payload[config],
        bootargs: &payload[bootargs],
        kernel: &payload[kernel],
        initrd: &payload[initrd],
    }))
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
