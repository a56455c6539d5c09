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
        let Some(offset) =
            u32::try_from(offset).ok().filter(|it| it.wrapping_sub(self.offset) & KIND == 0)
        else {
            return false;
        };
        // What the first entry would hold. Each one is four bytes nearer to the end.
        let first = offset.wrapping_sub(self.offset) | kind as u32;
        let wanted = core::iter::successors(Some(first), |entry| Some(entry.wrapping_sub(4)));
        self.table
            .as_chunks()
            .0
            .iter()
            .zip(wanted)
            .any(|(entry, it)| u32::from_le_bytes(*entry) == it)
    }
}
