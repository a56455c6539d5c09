//! A part of a table, from which nothing can be read that is not there.

use core::fmt;

use xomvisor_memory::Region;

use super::Error;

/// The four letters that name a table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Signature(pub [u8; 4]);

impl fmt::Display for Signature {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match &self.0 {
            b"APIC" => f.write_str("APIC (MADT)"),
            b"FACP" => f.write_str("FACP (FADT)"),
            letters => write!(f, "{}", letters.escape_ascii()),
        }
    }
}

/// Reads a field of one of the `acpi` crate's structures. The crate's own readers follow a table's lengths without
/// checking them, so only its layouts are used.
macro_rules! field {
    ($view:expr, $structure:ty, $field:ident) => {
        $view.field(core::mem::offset_of!($structure, $field), |it: &$structure| it.$field)
    };
}
pub(super) use field;

/// Some bytes of a table.
#[derive(Clone, Copy, Debug)]
pub struct View<'a> {
    /// The table.
    pub table: Signature,
    /// Where in the table they start.
    pub start: usize,
    /// The bytes.
    pub bytes: &'a [u8],
}

impl<'a> View<'a> {
    pub(super) fn damaged(self) -> Error {
        Error::Damaged(self.table, self.start)
    }

    pub(super) fn part(self, offset: usize, size: usize) -> Result<Self, Error> {
        let rest = self.after(offset)?;
        Ok(Self { bytes: rest.bytes.get(..size).ok_or(rest.damaged())?, ..rest })
    }

    pub(super) fn after(self, offset: usize) -> Result<Self, Error> {
        let bytes = self.bytes.get(offset..).ok_or(self.damaged())?;
        Ok(Self { table: self.table, start: self.start + offset, bytes })
    }

    /// A little-endian number of `size` bytes.
    pub(super) fn number(self, offset: usize, size: usize) -> Result<u64, Error> {
        let bytes = self.part(offset, size)?.bytes;
        Ok(bytes.iter().rev().fold(0, |value, byte| value << 8 | u64::from(*byte)))
    }

    /// The same, for a count or an offset of at most four bytes.
    pub(super) fn count(self, offset: usize, size: usize) -> Result<usize, Error> {
        Ok(self.number(offset, size)? as usize)
    }

    /// What [`field`] calls. Only the type of `_read` matters.
    pub(super) fn field<S, F>(self, offset: usize, _read: fn(&S) -> F) -> Result<u64, Error> {
        self.number(offset, size_of::<F>())
    }

    /// A range of addresses that has been read from here.
    pub(super) fn region(self, start: u64, size: u64) -> Result<Region, Error> {
        Region::new(start, size).ok_or(self.damaged())
    }

    /// Splits it into entries, given a way to find the size of each. The first error ends them.
    pub(super) fn entries(
        self,
        size_of: impl Fn(Self) -> Result<usize, Error>,
    ) -> impl Iterator<Item = Result<Self, Error>> {
        let mut rest = Some(self);
        core::iter::from_fn(move || {
            let here = rest.take().filter(|here| !here.bytes.is_empty())?;
            let entry = match size_of(here) {
                Ok(0) => Err(here.damaged()),
                size => size.and_then(|size| here.part(0, size)),
            };
            if let Ok(entry) = entry {
                rest = here.after(entry.bytes.len()).ok();
            }
            Some(entry)
        })
    }

    /// Exactly `count` entries of one size, from `offset` on.
    pub(super) fn array(
        self,
        offset: usize,
        count: usize,
        size: usize,
    ) -> Result<impl Iterator<Item = Self>, Error> {
        let all = if count == 0 { self.part(0, 0)? } else { self.part(offset, count * size)? };
        Ok(all.entries(move |_| Ok(size)).flatten())
    }
}

/// Gives the bytes at a physical address, if there is memory for all of them.
pub type Read<'a> = &'a dyn Fn(u64, usize) -> Option<&'a [u8]>;
