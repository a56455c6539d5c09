//! The table in which a protected kernel declares its special places.

use xomvisor_abi::descriptor::Site;

/// The bits of an entry that hold its [`Site`].
const KIND: u32 = 0b11;

/// A site table.
#[derive(Clone, Copy, Debug, Default)]
pub struct Sites<'a> {
    /// Its entries.
    pub table: &'a [u8],
    /// Its own offset in the Image, from which entries count.
    pub offset: u32,
}

impl Sites<'_> {
    /// Whether it declares the place at `offset` in the Image to be of this kind.
    pub fn declares(&self, kind: Site, offset: u64) -> bool {
        self.table.as_chunks().0.iter().enumerate().any(|(index, entry)| {
            let entry = u32::from_le_bytes(*entry);
            let place = self.offset.wrapping_add(4 * index as u32).wrapping_add(entry & !KIND);
            entry & KIND == kind as u32 && u64::from(place) == offset
        })
    }
}
