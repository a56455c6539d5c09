//! The PE header of Linux's EFI stub. It is the only record of its length that a stock kernel has.

use crate::bytes::u32_at;

/// Where the file says that its PE header is.
const HEADER_POINTER: usize = 60;

/// In the header: the word whose upper half counts the sections, and the one whose lower half is the size
/// of the optional header.
const SECTION_COUNT_WORD: usize = 4;
const OPTIONAL_SIZE_WORD: usize = 20;
/// The header's size without the optional one. The table of sections follows both.
const HEADER_SIZE: usize = 24;

/// In a section's entry: its size in the file, and its offset there.
const SECTION_SIZE: usize = 16;
const SECTION_OFFSET: usize = 20;
const ENTRY_SIZE: usize = 40;

/// Where the last section ends. A header that is itself cut short gives its own end.
pub fn file_size(file: &[u8]) -> Option<u64> {
    if !file.starts_with(b"MZ") {
        return None;
    }
    let header = u32_at(file, HEADER_POINTER)? as usize;
    let count = u32_at(file, header + SECTION_COUNT_WORD);
    let optional_size = u32_at(file, header + OPTIONAL_SIZE_WORD);
    let (Some(count), Some(optional_size)) = (count, optional_size) else {
        return Some((header + HEADER_SIZE) as u64);
    };
    let table = header + HEADER_SIZE + (optional_size & 0xffff) as usize;
    let entries = (table..).step_by(ENTRY_SIZE).take((count >> 16) as usize);
    entries.map(|entry| section_end(file, entry)).max()
}

fn section_end(file: &[u8], entry: usize) -> u64 {
    match (u32_at(file, entry + SECTION_OFFSET), u32_at(file, entry + SECTION_SIZE)) {
        (Some(offset), Some(size)) => u64::from(offset) + u64::from(size),
        _ => (entry + ENTRY_SIZE) as u64,
    }
}
