//! How AML encodes lengths, names and constants. Nothing here runs any of it.

use super::Error;
use super::view::View;

pub(super) const ZERO: u8 = 0x00;
pub(super) const NAME: u8 = 0x08;
pub(super) const WORD: u8 = 0x0b;
pub(super) const BUFFER: u8 = 0x11;
pub(super) const MULTI_NAME: u8 = 0x2f;
pub(super) const ROOT: u8 = b'\\';
pub(super) const RETURN: u8 = 0xa4;
const ONE: u8 = 0x01;
const BYTE: u8 = 0x0a;
const DWORD: u8 = 0x0c;
const STRING: u8 = 0x0d;
const QWORD: u8 = 0x0e;
const PACKAGE: u8 = 0x12;
const VARIABLE_PACKAGE: u8 = 0x13;
const DUAL_NAME: u8 = 0x2e;
const PARENT: u8 = b'^';
const ONES: u8 = 0xff;

/// One part of a path.
pub(super) type Segment = [u8; 4];

/// A path, as AML writes it.
#[derive(Clone, Copy)]
pub(super) struct Name<'a> {
    /// It starts at the root.
    pub is_absolute: bool,
    /// Otherwise, how many scopes it goes up first.
    pub parents: usize,
    pub segments: &'a [Segment],
    /// Where in the table it ends.
    pub end: usize,
}

impl Name<'_> {
    /// Whether it is looked for in each enclosing scope too.
    pub fn is_searched(&self) -> bool {
        !self.is_absolute && self.parents == 0 && self.segments.len() == 1
    }
}

/// A constant.
#[derive(Clone, Copy)]
pub(super) enum Data<'a> {
    Integer(u64),
    Text(&'a [u8]),
    Buffer(View<'a>),
    /// Its elements follow.
    Package(Reader<'a>),
}

/// What is left to read of some AML.
#[derive(Clone, Copy)]
pub(super) struct Reader<'a>(pub View<'a>);

impl<'a> Reader<'a> {
    pub fn peek(&self) -> Option<u8> {
        self.0.bytes.first().copied()
    }

    pub fn take(&mut self, size: usize) -> Result<View<'a>, Error> {
        let taken = self.0.part(0, size)?;
        self.0 = self.0.after(size)?;
        Ok(taken)
    }

    pub fn number(&mut self, size: usize) -> Result<u64, Error> {
        self.take(size)?.number(0, size)
    }

    /// Takes the next byte if it is this one.
    pub fn accept(&mut self, byte: u8) -> bool {
        self.peek() == Some(byte) && self.take(1).is_ok()
    }

    /// Takes a PkgLength, and all that it covers.
    pub fn block(&mut self) -> Result<Self, Error> {
        let lead = self.0.count(0, 1)?;
        let more = lead >> 6;
        let size = if more == 0 { lead } else { self.0.count(1, more)? << 4 | lead & 0xf };
        Ok(Self(self.take(size)?.after(1 + more)?))
    }

    pub fn is_at_name(&self) -> bool {
        matches!(self.peek(), Some(ROOT | PARENT | DUAL_NAME | MULTI_NAME | b'A'..=b'Z' | b'_'))
    }

    pub fn name(&mut self) -> Result<Name<'a>, Error> {
        let is_absolute = self.accept(ROOT);
        let mut parents = 0;
        while self.accept(PARENT) {
            parents += 1;
        }
        let count = if self.accept(ZERO) {
            0
        } else if self.accept(DUAL_NAME) {
            2
        } else if self.accept(MULTI_NAME) {
            self.number(1)? as usize
        } else {
            1
        };
        let letters = self.take(count * size_of::<Segment>())?;
        if !letters.bytes.iter().all(|letter| letter.is_ascii_alphanumeric() || *letter == b'_') {
            return Err(letters.damaged());
        }
        Ok(Name { is_absolute, parents, segments: letters.bytes.as_chunks().0, end: self.0.start })
    }

    /// Takes an integer, if one is next.
    pub fn integer(&mut self) -> Result<Option<u64>, Error> {
        let (size, implied) = match self.peek() {
            Some(ZERO) => (0, 0),
            Some(ONE) => (0, 1),
            Some(ONES) => (0, u64::MAX),
            Some(BYTE) => (1, 0),
            Some(WORD) => (2, 0),
            Some(DWORD) => (4, 0),
            Some(QWORD) => (8, 0),
            _ => return Ok(None),
        };
        self.take(1)?;
        Ok(Some(self.number(size)? | implied))
    }

    /// Takes a constant, if one is next. A buffer or a package whose size has to be worked out counts as empty.
    pub fn data(&mut self) -> Result<Option<Data<'a>>, Error> {
        if let Some(value) = self.integer()? {
            return Ok(Some(Data::Integer(value)));
        }
        if self.accept(STRING) {
            let length = self.0.bytes.iter().position(|byte| *byte == 0).ok_or(self.0.damaged())?;
            return Ok(Some(Data::Text(&self.take(length + 1)?.bytes[..length])));
        }
        let Some(opcode @ (BUFFER | PACKAGE | VARIABLE_PACKAGE)) = self.peek() else {
            return Ok(None);
        };
        self.take(1)?;
        let mut contents = self.block()?;
        if opcode == PACKAGE {
            contents.take(1)?;
        } else if contents.integer()?.is_none() {
            contents.take(contents.0.bytes.len())?;
        }
        Ok(Some(if opcode == BUFFER { Data::Buffer(contents.0) } else { Data::Package(contents) }))
    }

    /// The elements of a package, up to the first that is no constant.
    pub fn elements(mut self) -> impl Iterator<Item = Data<'a>> {
        core::iter::from_fn(move || self.data().ok().flatten())
    }
}
