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
        let Ok(offset) = u32::try_from(offset) else { return false };
        let distance = offset.wrapping_sub(self.offset);
        if distance & KIND != 0 {
            return false;
        }
        // An entry holds a distance from itself, so each would hold four less than the one before.
        let mut wanted = distance | kind as u32;
        let (entries, _) = self.table.as_chunks();
        for entry in entries {
            if u32::from_le_bytes(*entry) == wanted {
                return true;
            }
            wanted = wanted.wrapping_sub(4);
        }
        false
    }
}
