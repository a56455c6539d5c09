//! Finding a property by its name. The `fdt` crate would measure and decode the name of each one on the way.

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

    /// Those of a node below this one. Its `name` lies in the tree, just before them.
    pub fn at(self, name: &str) -> Self {
        let end = name.as_ptr().addr() + name.len() - self.words.as_ptr().addr();
        Self { words: &self.words[end / 4 + 1..], ..self }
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

    /// Whether the name of any child starts with `prefix`.
    pub fn may_have_child(mut self, prefix: &str) -> bool {
        let mut depth = 0;
        loop {
            while self.next().is_some() {}
            let Some((token, rest)) = self.words.split_first() else { return false };
            self.words = rest;
            match (u32::from_be_bytes(*token), depth) {
                (BEGIN_NODE, 0) if rest.as_flattened().starts_with(prefix.as_bytes()) => {
                    return true;
                }
                (BEGIN_NODE, _) => {
                    let last = rest.iter().position(|word| word.contains(&0));
                    (self.words, depth) = (&rest[last.map_or(0, |last| last + 1)..], depth + 1);
                }
                (_, 0) => return false,
                _ => depth -= 1,
            }
        }
    }

    /// Takes the next property: where its name is among the strings, and its value.
    #[inline(always)]
    fn next(&mut self) -> Option<(usize, &'a [u8])> {
        let ([token, size, offset], rest) = self.words.split_first_chunk()?;
        let [size, offset] =
            [u32::from_be_bytes(*size) as usize, u32::from_be_bytes(*offset) as usize];
        let (value, rest) =
            rest.split_at_checked(size.div_ceil(4)).filter(|_| *token == PROP.to_be_bytes())?;
        self.words = rest;
        Some((offset, &value.as_flattened()[..size]))
    }
}
