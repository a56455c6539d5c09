//! The format of a translation table with a 4 KiB granule, whether it is ours or the guest's.

use core::sync::atomic::AtomicU64;

use bytemuck::Zeroable;

/// The descriptors in one table.
pub(crate) const ENTRIES: usize = 512;
/// The level that holds pages.
pub(crate) const LAST_LEVEL: u8 = 3;
/// A descriptor's output address.
pub const ADDRESS: u64 = 0x0000_ffff_ffff_f000;
/// Set in every descriptor that maps something.
pub(crate) const VALID: u64 = 0b01;
/// Marks a table above the last level, and a page at it.
pub(crate) const TABLE_OR_PAGE: u64 = 0b10;

/// The bytes that one descriptor at `level` covers.
pub(crate) const fn span(level: u8) -> u64 {
    1 << (12 + 9 * (LAST_LEVEL - level))
}

pub(crate) const fn is_table(descriptor: u64, level: u8) -> bool {
    level < LAST_LEVEL && descriptor & (VALID | TABLE_OR_PAGE) == VALID | TABLE_OR_PAGE
}

#[derive(Zeroable)]
#[repr(align(4096))]
pub(crate) struct Table(pub [AtomicU64; ENTRIES]);

impl Table {
    pub fn address(&self) -> u64 {
        self.0.as_ptr().addr() as u64
    }
}
