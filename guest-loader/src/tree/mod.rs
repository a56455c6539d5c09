//! Reading and writing flattened device trees.

mod lookup;
mod node;
mod sanitize;
mod writer;

use core::ops::Range;

use fdt::Fdt;
use xomvisor_memory::Region;

pub(crate) use node::records;
pub use node::{Cells, Node};
pub(crate) use writer::Writer;

use self::lookup::Lookup;
use crate::Size;

/// The size of a tree's header.
pub const HEADER_SIZE: usize = 40;
/// The most that a tree may hold, which is the most that Linux accepts. Padding does not count, since
/// the guest's copy has none.
pub const MAX_SIZE: usize = 2 << 20;
/// A larger tree than this is not even searched for a console to complain on.
const MAX_READABLE_SIZE: usize = 256 << 20;
/// The deepest nesting of nodes, the root included.
pub const MAX_DEPTH: usize = 32;
/// The longest name of a node or property.
pub const MAX_NAME: usize = 255;

const MAGIC: u32 = 0xd00d_feed;
const VERSION: u32 = 17;
const BEGIN_NODE: u32 = 1;
const END_NODE: u32 = 2;
const PROP: u32 = 3;
const NOP: u32 = 4;
const END: u32 = 9;

/// What is wrong with a tree as a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs, reason = "the messages say it")]
pub enum Error {
    #[error("x0 does not point at a version 17 device tree: pass one, as for Linux")]
    NotATree,
    #[error("the device tree is damaged at offset {0:#x}: build it again with dtc")]
    Damaged(usize),
    #[error("the device tree holds {0:#} but the limit is 2 MiB: remove unused nodes")]
    TooLarge(Size),
    #[error("the device tree nests deeper than {MAX_DEPTH} nodes: flatten it")]
    TooDeep,
    #[error(
        "the device tree has a name at offset {0:#x} that is not 1 to {MAX_NAME} printable ASCII characters: rename it"
    )]
    BadName(usize),
    #[error("the guest's device tree would exceed 2 MiB: remove unused nodes")]
    NoRoom,
}

fn word(bytes: &[u8], offset: usize) -> Option<u32> {
    Some(u32::from_be_bytes(*bytes.get(offset..)?.first_chunk()?))
}

/// The size of the tree that starts with `header`.
pub fn total_size(header: &[u8]) -> Result<usize, Error> {
    let size = word(header, 4).ok_or(Error::NotATree)? as usize;
    let sound = word(header, 0) == Some(MAGIC) && (HEADER_SIZE..=MAX_READABLE_SIZE).contains(&size);
    sound.then_some(size).ok_or(Error::NotATree)
}

/// Where the blocks of a tree are. They lie inside it, apart from each other.
struct Blocks {
    reservations: Range<usize>,
    structure: Range<usize>,
    strings: Range<usize>,
}

impl Blocks {
    fn size(&self) -> usize {
        HEADER_SIZE + self.reservations.len() + self.structure.len() + self.strings.len()
    }

    fn find(blob: &[u8]) -> Result<Self, Error> {
        if total_size(blob)? != blob.len() {
            return Err(Error::Damaged(4));
        }
        let field = |offset| word(blob, offset).unwrap_or(0) as usize;
        if field(20) < VERSION as usize || field(24) > VERSION as usize {
            return Err(Error::NotATree);
        }
        let entries = blob.get(field(16)..).ok_or(Error::Damaged(16))?.as_chunks::<16>().0;
        let count = entries.iter().position(|entry| *entry == [0; 16]).ok_or(Error::Damaged(16))?;
        let reservations = field(16)..field(16) + 16 * (count + 1);
        let structure = field(8)..field(8) + field(36);
        let strings = field(12)..field(12) + field(32);

        let mut parts = [0..HEADER_SIZE, reservations.clone(), structure.clone(), strings.clone()];
        parts.sort_unstable_by_key(|part| (part.start, part.end));
        let apart = parts.windows(2).all(|pair| pair[0].end <= pair[1].start);
        if !apart || parts[3].end > blob.len() {
            return Err(Error::Damaged(8));
        }
        Ok(Self { reservations, structure, strings })
    }
}

/// A tree that is safe to read.
pub struct Tree<'a> {
    fdt: Fdt<'a>,
    blob: &'a [u8],
    blocks: Blocks,
    flaw: Option<Error>,
}

impl<'a> Tree<'a> {
    /// Checks `blob`, and rewrites it in place into the form that the `fdt` crate reads without
    /// panicking.
    ///
    /// A tree that only breaks a limit still opens, without the offending parts, so that its
    /// console can be found to say so. [`Self::check`] then gives the error.
    pub fn open(blob: &'a mut [u8]) -> Result<Self, Error> {
        let blocks = Blocks::find(blob)?;
        let too_large =
            (blocks.size() > MAX_SIZE).then_some(Error::TooLarge(Size(blocks.size() as u64)));
        let flaw = sanitize::run(blob, &blocks)?.or(too_large);
        Ok(Self { fdt: Fdt::new(blob).map_err(|_| Error::NotATree)?, blob, blocks, flaw })
    }

    /// Fails if the tree broke a limit.
    pub fn check(&self) -> Result<(), Error> {
        self.flaw.map_or(Ok(()), Err)
    }

    /// The root node.
    pub fn root(&self) -> Node<'_> {
        let [structure, strings] =
            [&self.blocks.structure, &self.blocks.strings].map(|block| &self.blob[block.clone()]);
        let raw = self.fdt.find_node("/").expect("a sanitized tree has a root");
        Node::root(raw, Lookup::root(structure, strings))
    }

    /// The `/memreserve/` entries.
    pub fn reservations(&self) -> impl Iterator<Item = Region> {
        self.fdt
            .memory_reservations()
            .filter_map(|entry| Region::new(entry.address().addr() as u64, entry.size() as u64))
    }

    /// The bytes that the blocks take up, padding aside.
    pub fn content_size(&self) -> usize {
        self.blocks.size()
    }
}
