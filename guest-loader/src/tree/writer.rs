//! Writes an edited copy of a tree straight into the guest's RAM, with no allocation that grows
//! with the tree.

use alloc::vec::Vec;

use xomvisor_memory::Region;

use super::{
    BEGIN_NODE, END, END_NODE, Error, HEADER_SIZE, MAGIC, Node, PROP, Tree, VERSION, field, word,
};

const LAST_COMPATIBLE_VERSION: u32 = 16;

pub(crate) struct Writer<'a> {
    source: &'a Tree<'a>,
    out: &'a mut [u8],
    /// Runs past the end of `out` once that is full.
    used: usize,
    /// Where the nodes start.
    structure: usize,
    /// Names that the source's strings block lacks. They follow it in the copy.
    new_names: Vec<u8>,
}

impl<'a> Writer<'a> {
    /// Starts a tree with the same reservations as `source`.
    pub fn new(source: &'a Tree<'a>, out: &'a mut [u8]) -> Self {
        Self::reserving(&[], source, out)
    }

    /// The same, with `more` reservations. None may be empty.
    pub fn reserving(more: &[Region], source: &'a Tree<'a>, out: &'a mut [u8]) -> Self {
        let mut writer =
            Self { source, out, used: HEADER_SIZE, structure: 0, new_names: Vec::new() };
        for region in more {
            writer.put(&region.start().to_be_bytes());
            writer.put(&region.size().to_be_bytes());
        }
        writer.put(&source.blob[source.blocks.reservations.clone()]);
        writer.structure = writer.used;
        writer
    }

    /// Writes a node as it is, with all that is below it.
    pub fn copy(&mut self, node: &Node) {
        self.begin(node.name());
        for (name, value) in node.properties() {
            self.property(name, value);
        }
        for child in node.children_in_full() {
            self.copy(&child);
        }
        self.end();
    }

    pub fn begin(&mut self, name: &str) {
        self.put(&BEGIN_NODE.to_be_bytes());
        self.put(name.as_bytes());
        self.put(&[0; 4][..4 - name.len() % 4]);
    }

    pub fn end(&mut self) {
        self.put(&END_NODE.to_be_bytes());
    }

    pub fn property(&mut self, name: &str, value: &[u8]) {
        let strings = self.strings();
        let offset = if strings.as_ptr_range().contains(&name.as_ptr()) {
            name.as_ptr().addr() - strings.as_ptr().addr()
        } else {
            let offset = strings.len() + self.new_names.len();
            self.new_names.extend(name.bytes().chain([0]));
            offset
        };
        for word in [PROP, value.len() as u32, offset as u32] {
            self.put(&word.to_be_bytes());
        }
        self.put(value);
        self.put(&[0; 3][..value.len().next_multiple_of(4) - value.len()]);
    }

    /// The properties of `/chosen` that place an initrd.
    pub fn initrd(&mut self, place: Region) {
        self.property("linux,initrd-start", &place.start().to_be_bytes());
        self.property("linux,initrd-end", &place.end().to_be_bytes());
    }

    /// Completes the tree and returns its size.
    pub fn finish(mut self) -> Result<usize, Error> {
        self.put(&END.to_be_bytes());
        let structure = self.structure;
        let strings = self.used;
        self.put(self.strings());
        let new_names = core::mem::take(&mut self.new_names);
        self.put(&new_names);
        let total = self.used;
        if total > self.out.len() {
            return Err(Error::NoRoom);
        }
        let boot_cpu = word(self.source.blob, field::BOOT_CPU).unwrap_or(0);
        for (offset, value) in [
            (0, MAGIC),
            (field::TOTAL_SIZE, total as u32),
            (field::STRUCTURE, structure as u32),
            (field::STRINGS, strings as u32),
            (field::RESERVATIONS, HEADER_SIZE as u32),
            (field::VERSION, VERSION),
            (field::LAST_COMPATIBLE_VERSION, LAST_COMPATIBLE_VERSION),
            (field::BOOT_CPU, boot_cpu),
            (field::STRINGS_SIZE, (total - strings) as u32),
            (field::STRUCTURE_SIZE, (strings - structure) as u32),
        ] {
            self.out[offset..][..4].copy_from_slice(&value.to_be_bytes());
        }
        Ok(total)
    }

    fn strings(&self) -> &'a [u8] {
        &self.source.blob[self.source.blocks.strings.clone()]
    }

    fn put(&mut self, bytes: &[u8]) {
        if let Some(room) = self.out.get_mut(self.used..self.used + bytes.len()) {
            room.copy_from_slice(bytes);
        }
        self.used += bytes.len();
    }
}
