//! The interrupt translation tables, or ITTs, of one ITS. Each device has one, with an entry for each event.
//!
//! They are cut from chunks of the pool. A chunk never goes back, and never holds anything else, so a late
//! write by the hardware can only reach an ITT. Room that one device gives up serves any other.

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::sync::atomic::{AtomicU64, Ordering};

use bytemuck::Zeroable;

use crate::{Error, MsiBudget};

/// The unit in which an ITT is aligned.
#[derive(Zeroable)]
#[repr(align(256))]
struct Block([AtomicU64; 32]);

/// The bytes in the first chunks, and in each later one. Even the first holds any PCI function's ITT, which
/// has at most 2,048 entries of 16 bytes. A larger chunk leaves less over at its end.
const CHUNK_SIZES: [usize; 3] = [32 << 10, 64 << 10, 128 << 10];

/// A run of blocks.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Place {
    chunk: usize,
    start: usize,
    end: usize,
}

struct Itt {
    place: Place,
    device: u32,
    /// The bits in an EventID.
    bits: u32,
}

pub struct Itts {
    entry_size: u64,
    chunks: Vec<&'static [Block]>,
    /// In the order of their places.
    tables: Vec<Itt>,
}

impl Itts {
    pub fn new(entry_size: u64) -> Self {
        Self { entry_size, chunks: Vec::new(), tables: Vec::new() }
    }

    /// Whether a device has a table, with an entry for this event.
    pub fn has(&self, device: u32, event: u32) -> bool {
        self.tables.iter().any(|it| it.device == device && u64::from(event) >> it.bits == 0)
    }

    /// Gives a device a blank table, and returns its address. That is apart from any table that the device
    /// had, which the hardware is still using.
    pub fn map(&mut self, device: u32, bits: u32, budget: &mut MsiBudget) -> Result<u64, Error> {
        let blocks = ((self.entry_size << bits) as usize).div_ceil(size_of::<Block>());
        budget.reserve(&mut self.tables)?;
        let place = match self.find_room(blocks) {
            Some(place) => place,
            None => self.add_chunk(blocks, budget)?,
        };
        self.unmap(device);
        let index = self.tables.partition_point(|it| it.place < place);
        self.tables.insert(index, Itt { place, device, bits });

        let memory = &self.chunks[place.chunk][place.start..place.end];
        for word in memory.iter().flat_map(|block| &block.0) {
            word.store(0, Ordering::Relaxed);
        }
        Ok(memory.as_ptr().addr() as u64)
    }

    pub fn unmap(&mut self, device: u32) {
        self.tables.retain(|it| it.device != device);
    }

    /// The first gap that is large enough.
    fn find_room(&self, blocks: usize) -> Option<Place> {
        let mut taken = self.tables.iter().map(|it| it.place).peekable();
        for (chunk, memory) in self.chunks.iter().enumerate() {
            let mut start = 0;
            loop {
                let next = taken.next_if(|place| place.chunk == chunk);
                let gap_end = next.map_or(memory.len(), |place| place.start);
                if gap_end - start >= blocks {
                    return Some(Place { chunk, start, end: start + blocks });
                }
                let Some(next) = next else { break };
                start = next.end;
            }
        }
        None
    }

    /// Returns the first `blocks` of a new chunk.
    fn add_chunk(&mut self, blocks: usize, budget: &mut MsiBudget) -> Result<Place, Error> {
        let chunk = self.chunks.len();
        let usual = CHUNK_SIZES[chunk.min(CHUNK_SIZES.len() - 1)];
        budget.reserve(&mut self.chunks)?;
        let mut take = |least: usize| {
            // The pool rounds each size up to a power of two.
            let size = least.max((blocks * size_of::<Block>()).next_power_of_two());
            budget.pay(size as u64, || {
                bytemuck::try_zeroed_slice_box(size / size_of::<Block>())
                    .map_err(|()| Error::NoMemory)
            })
        };
        let memory = take(usual).or_else(|_| take(CHUNK_SIZES[0]))?;
        self.chunks.push(Box::leak(memory));
        Ok(Place { chunk, start: 0, end: blocks })
    }
}
