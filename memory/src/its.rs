//! The tables that an ITS reads and writes. They hold addresses, and its accesses pass no SMMU, so they are
//! all in the hypervisor's memory. No address from the guest ever reaches it.
//!
//! None is ever freed, only used again for the same purpose. So a late write by the hardware does no harm.

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::sync::atomic::{AtomicU64, Ordering};

use bytemuck::Zeroable;
use xomvisor_abi::{MAX_CPUS, PAGE_SIZE};
use xomvisor_policy::its::{Command, VALID};

use crate::Error;
use crate::tables::{Table, blank};

/// The unit in which an interrupt translation table, or ITT, is aligned.
#[derive(Zeroable)]
#[repr(align(256))]
struct Block([AtomicU64; 32]);

/// One ITT, and the device that has it now.
struct Events {
    device: Option<u32>,
    bits: u32,
    memory: &'static [Block],
}

/// What an ITS says of its tables.
#[derive(Clone, Copy, Debug)]
pub struct ItsShape {
    /// The bytes in an entry of the device table.
    pub device_entry: u64,
    /// The bytes in an entry of an ITT.
    pub event_entry: u64,
    /// The most bits in an EventID.
    pub event_bits: u32,
}

/// The tables of one ITS that its commands add to.
pub struct ItsTables {
    shape: ItsShape,
    first_level: &'static [AtomicU64],
    events: Vec<Events>,
}

impl ItsTables {
    /// `first_level` is the blank table that the ITS has been given for its devices.
    pub fn new(shape: ItsShape, first_level: &'static [AtomicU64]) -> Self {
        Self { shape, first_level, events: Vec::new() }
    }

    /// The words to give the ITS for a command of the guest's. It must have finished the one before.
    pub fn prepare(&mut self, command: Command, mut words: [u64; 4]) -> Result<[u64; 4], Error> {
        // Any other command has the number of a collection here, or zeros.
        let has_collection = usize::from(words[2] as u16) < MAX_CPUS;
        match command {
            Command::MapDevice(device, bits) => words[2] = self.map(device, bits)?,
            Command::ForEvent(device, event) if !(has_collection && self.has(device, event)) => {
                return Err(Error::NoEvent(device));
            }
            Command::Plain if !has_collection => return Err(Error::NoEvent(0)),
            Command::ForEvent(..) | Command::Plain => {}
        }
        Ok(words)
    }

    fn has(&self, device: u32, event: u32) -> bool {
        self.events.iter().any(|it| it.device == Some(device) && u64::from(event) >> it.bits == 0)
    }

    /// Returns the third word of MAPD.
    fn map(&mut self, device: u32, bits: Option<u32>) -> Result<u64, Error> {
        let index = u64::from(device) / (PAGE_SIZE / self.shape.device_entry);
        let fits = bits.is_none_or(|bits| bits <= self.shape.event_bits);
        let slot = self.first_level.get(index as usize).filter(|_| fits);
        let slot = slot.ok_or(Error::NoEvent(device))?;
        if slot.load(Ordering::Relaxed) == 0 {
            let page = Box::leak(blank::<Table>()?);
            slot.store(page.0.as_ptr().addr() as u64 | VALID, Ordering::Release);
        }
        let new = bits.map(|bits| self.spare(bits)).transpose()?;
        self.events.iter_mut().for_each(|old| _ = old.device.take_if(|it| *it == device));
        let Some(events) = new.map(|index| &mut self.events[index]) else { return Ok(0) };
        events.device = Some(device);
        let words = events.memory.iter().flat_map(|block| &block.0);
        words.for_each(|word| word.store(0, Ordering::Relaxed));
        Ok(events.memory.as_ptr().addr() as u64 | VALID)
    }

    /// The place in `events` of an ITT of this size that no device has.
    fn spare(&mut self, bits: u32) -> Result<usize, Error> {
        let is_spare = |it: &Events| it.device.is_none() && it.bits == bits;
        if let Some(index) = self.events.iter().position(is_spare) {
            return Ok(index);
        }
        self.events.try_reserve(1)?;
        let blocks = ((self.shape.event_entry << bits) as usize).div_ceil(size_of::<Block>());
        let memory = bytemuck::try_zeroed_slice_box(blocks).map_err(|()| Error::NoMemory)?;
        self.events.push(Events { device: None, bits, memory: Box::leak(memory) });
        Ok(self.events.len() - 1)
    }
}
