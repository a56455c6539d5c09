//! The copy of the log that the guest can read.

use core::fmt;

/// Keeps the boot summary, and the latest lines after it.
pub struct Journal {
    text: [u8; Self::SIZE],
    used: usize,
}

impl Journal {
    /// The most that it holds.
    pub const SIZE: usize = 16 << 10;
    /// So much from the start is never dropped. The same amount goes whenever it is full.
    const PART: usize = Self::SIZE / 4;

    /// Nothing logged yet.
    pub const EMPTY: Self = Self { text: [0; Self::SIZE], used: 0 };

    /// The eight bytes from `offset`, with zeros beyond the end.
    pub fn word(&self, offset: u64) -> u64 {
        let rest = self.text[..self.used].get(offset as usize..).unwrap_or_default();
        u64::from_le_bytes(core::array::from_fn(|index| rest.get(index).copied().unwrap_or(0)))
    }

    /// Drops the oldest lines after the first part.
    fn make_room(&mut self) {
        let first_dropped = self.line_after(Self::PART);
        let first_kept = self.line_after(2 * Self::PART);
        self.text.copy_within(first_kept.., first_dropped);
        self.used -= first_kept - first_dropped;
    }

    /// Where the next line starts. Within a line that seems to have no end, that is `offset` itself.
    fn line_after(&self, offset: usize) -> usize {
        let nearby = &self.text[offset..][..Self::PART / 2];
        match nearby.iter().position(|byte| *byte == b'\n') {
            Some(length) => offset + length + 1,
            None => offset,
        }
    }
}

impl fmt::Write for Journal {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        for byte in text.bytes() {
            if self.used == Self::SIZE {
                self.make_room();
            }
            self.text[self.used] = byte;
            self.used += 1;
        }
        Ok(())
    }
}
