//! Finding a property or a child. The `fdt` crate would measure and decode every name on the way, and so it
//! reads a node only when all of its properties are wanted.

use super::{BEGIN_NODE, PROP};

/// The properties of one node of a sanitized tree.
#[derive(Clone, Copy)]
pub(super) struct Lookup<'a> {
    /// The structure block, from the node's first property on.
    words: &'a [[u8; 4]],
    strings: &'a [u8],
}

impl<'a> Lookup<'a> {
    /// The root's follow its token and its empty name.
    pub fn root(structure: &'a [u8], strings: &'a [u8]) -> Self {
        Self { words: structure.as_chunks().0.get(2..).unwrap_or_default(), strings }
    }

    /// It rises through the tree, since fewer words are left.
    pub fn place(&self) -> usize {
        usize::MAX - self.words.len()
    }

    pub fn find(mut self, name: &str) -> Option<&'a [u8]> {
        let name = name.as_bytes();
        loop {
            let (offset, value) = self.next()?;
            if self.strings.get(offset + name.len()) == Some(&0)
                && self.strings[offset..].starts_with(name)
            {
                return Some(value);
            }
        }
    }

    /// Its children, each with its name.
    pub fn children(mut self) -> impl Iterator<Item = (&'a str, Self)> {
        let mut depth = 0_usize;
        let next = move || loop {
            while self.next().is_some() {}
            let (token, rest) = self.words.split_first()?;
            if *token != BEGIN_NODE.to_be_bytes() {
                depth = depth.checked_sub(1)?;
                self.words = rest;
                continue;
            }
            // A name is printable, so its last word is the first to hold a zero.
            let last = rest.iter().position(|word| word.contains(&0))?;
            depth += 1;
            self.words = &rest[last + 1..];
            if depth == 1 {
                let length = 4 * last + rest[last].iter().position(|byte| *byte == 0)?;
                return Some((str::from_utf8(&rest.as_flattened()[..length]).ok()?, self));
            }
        };
        core::iter::from_fn(next)
    }

    /// Takes the next property: where its name is among the strings, and its value.
    #[inline(always)]
    fn next(&mut self) -> Option<(usize, &'a [u8])> {
        let ([token, size, offset], rest) = self.words.split_first_chunk()?;
        if *token != PROP.to_be_bytes() {
            return None;
        }
        let size = u32::from_be_bytes(*size) as usize;
        let offset = u32::from_be_bytes(*offset) as usize;
        let (value, rest) = rest.split_at_checked(size.div_ceil(4))?;
        self.words = rest;
        Some((offset, &value.as_flattened()[..size]))
    }
}
