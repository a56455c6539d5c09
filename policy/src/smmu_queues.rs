//! The sizes of an SMMUv3's queues, and what it reports in one of them of the DMA that it has refused.

use core::fmt;
use core::ops::Range;

/// The stream table has room for stream IDs of at least this many bits, so that the log can name a stray one.
pub const MIN_STREAM_BITS: u32 = 16;
/// It grows to this many if devices use them. Its first level then takes 2 MiB.
pub const MAX_STREAM_BITS: u32 = 24;
/// The bits of a stream ID that index its second level.
pub const SPLIT: u32 = 6;
/// The log2 of the number of entries in the command queue.
pub const QUEUE_BITS: u32 = 2;
/// The same, for the event queue.
pub const EVENT_BITS: u32 = 6;

/// RnW, in the second word of an event.
const IS_READ: u64 = 1 << 35;

/// A device whose DMA passes through an SMMU.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Master {
    /// Its name.
    pub name: &'static str,
    /// Its stream IDs.
    pub streams: Range<u64>,
    /// For a PCI host bridge, the requester ID of the first stream.
    pub requester: Option<u64>,
}

/// An entry of an SMMU's event queue.
#[derive(Clone, Copy, Debug)]
pub struct Event<'a> {
    /// The entry.
    pub words: [u64; 4],
    /// That SMMU's masters, by which the device is named.
    pub masters: &'a [Master],
}

impl fmt::Display for Event<'_> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let [first, access, address, _] = self.words;
        let verb = if access & IS_READ != 0 { "read" } else { "write" };
        match first as u8 {
            // F_TRANSLATION, F_ADDR_SIZE, F_ACCESS and F_PERMISSION.
            0x10..=0x13 => write!(f, "DMA {verb} at physical {address:#x}, by ")?,
            kind => write!(f, "DMA that caused the SMMU's event {kind:#x}, by ")?,
        }
        let stream = first >> 32;
        match self.masters.iter().find(|master| master.streams.contains(&stream)) {
            Some(Master { name, streams, requester: Some(first) }) => {
                let id = first + (stream - streams.start);
                let (bus, device, function) = (id >> 8, id >> 3 & 31, id & 7);
                write!(f, "device {bus:02x}:{device:02x}.{function} of {name}")
            }
            Some(master) => f.write_str(master.name),
            None => write!(f, "stream {stream:#x}"),
        }
    }
}
