//! The commands that the guest gives its ITS.
//!
//! The architecture lets an ITS treat a field that is out of range as valid, and its accesses to memory pass
//! no SMMU. So the hardware never gets the guest's words: it gets new ones, built from checked fields.

use core::fmt;

use tock_registers::register_bitfields;
use xomvisor_abi::MAX_CPUS;

use crate::fields::GITS_TYPER;
use crate::its_registers::MAX_DEVICE_BITS;
use crate::lpi_tables::LPIS;

// The fields of a command's four words.
register_bitfields![u64,
    DW0 [
        Number OFFSET(0) NUMBITS(8) [],
        DeviceID OFFSET(32) NUMBITS(32) [],
    ],
    DW1 [
        EventID OFFSET(0) NUMBITS(32) [],
        Size OFFSET(0) NUMBITS(5) [],
        pINTID OFFSET(32) NUMBITS(32) [],
    ],
    DW2 [
        ICID OFFSET(0) NUMBITS(16) [],
        ITT_addr OFFSET(8) NUMBITS(44) [],
        RDbase OFFSET(16) NUMBITS(36) [],
        V OFFSET(63) NUMBITS(1) [],
    ],
    DW3 [
        RDbase2 OFFSET(16) NUMBITS(36) [],
    ],
];

const MOVI: u64 = 0x01;
const INT: u64 = 0x03;
const CLEAR: u64 = 0x04;
const SYNC: u64 = 0x05;
const MAPD: u64 = 0x08;
const MAPC: u64 = 0x09;
const MAPTI: u64 = 0x0a;
const MAPI: u64 = 0x0b;
const INV: u64 = 0x0c;
const INVALL: u64 = 0x0d;
const MOVALL: u64 = 0x0e;
const DISCARD: u64 = 0x0f;

/// The bits in a DeviceID that the guest may use, on an ITS with this GITS_TYPER.
pub fn device_bits(features: u64) -> u64 {
    MAX_DEVICE_BITS.min(GITS_TYPER::Devbits.read(features) + 1)
}

/// What one ITS, with the tables that boot has given it, has room for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limits {
    /// The number of DeviceIDs.
    pub devices: u64,
    /// The most bits in an EventID.
    pub event_bits: u64,
    /// The number of collections.
    pub collections: u64,
}

impl Limits {
    /// `features` is its GITS_TYPER. A table of collections has an entry for each of [`MAX_CPUS`].
    pub fn of(features: u64, has_collection_table: bool) -> Self {
        let mut collections =
            if has_collection_table { MAX_CPUS as u64 } else { GITS_TYPER::HCC.read(features) };
        if GITS_TYPER::CIL.is_set(features) {
            collections = collections.min(1 << (GITS_TYPER::CIDbits.read(features) + 1));
        }
        Self {
            devices: 1 << device_bits(features),
            event_bits: GITS_TYPER::ID_bits.read(features) + 1,
            collections,
        }
    }
}

/// A field, by the architecture's name, with a value that it must not have.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OutOfRange(pub &'static str, pub u64);

impl fmt::Display for OutOfRange {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{} {:#x} is out of range", self.0, self.1)
    }
}

/// A GICv3's command, with only the fields that its kind has. The address in MAPD is never read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Command {
    number: u64,
    device: Option<u64>,
    event: Option<u64>,
    /// Only in a MAPD that is valid. It is one less than the bits in an EventID.
    size: Option<u64>,
    lpi: Option<u64>,
    collection: Option<u64>,
    /// RDbase, and MOVALL's second.
    targets: [Option<u64>; 2],
    /// MAPD or MAPC makes a mapping, and does not remove one.
    valid: bool,
}

/// What a command asks of the tables that the hypervisor keeps for the ITS.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "the variants' comments say it")]
pub enum Need {
    /// A device is to get a blank ITT, for EventIDs of so many bits.
    NewTable { device: u32, bits: u32 },
    /// A device gives its ITT up.
    NoTable { device: u32 },
    /// A device's ITT must have an entry for an event.
    Entry { device: u32, event: u32 },
    /// It names no device.
    Nothing,
}

impl Command {
    /// `None` for one that is not a GICv3's. A GICv4 has more that take addresses.
    pub fn decode(words: [u64; 4]) -> Option<Self> {
        let number = DW0::Number.read(words[0]);
        let device = Some(DW0::DeviceID.read(words[0]));
        let event = Some(DW1::EventID.read(words[1]));
        let size = Some(DW1::Size.read(words[1]));
        let lpi = Some(DW1::pINTID.read(words[1]));
        let collection = Some(DW2::ICID.read(words[2]));
        let target = Some(DW2::RDbase.read(words[2]));
        let second_target = Some(DW3::RDbase2.read(words[3]));
        let valid = DW2::V.is_set(words[2]);

        let bare = Self { number, ..Self::default() };
        Some(match number {
            MAPD if valid => Self { device, size, valid, ..bare },
            MAPD => Self { device, ..bare },
            MAPC if valid => Self { collection, targets: [target, None], valid, ..bare },
            MAPC | INVALL => Self { collection, ..bare },
            MAPTI => Self { device, event, lpi, collection, ..bare },
            MAPI | MOVI => Self { device, event, collection, ..bare },
            INT | CLEAR | INV | DISCARD => Self { device, event, ..bare },
            SYNC => Self { targets: [target, None], ..bare },
            MOVALL => Self { targets: [target, second_target], ..bare },
            _ => return None,
        })
    }

    /// Checks each field but the EventID, which only the device's ITT bounds. `redistributors` has the
    /// numbers of those whose tables are guarded.
    pub fn check(&self, limits: Limits, redistributors: &[u16]) -> Result<(), OutOfRange> {
        // MAPI maps an event to the LPI of the same number.
        let lpi = if self.number == MAPI { self.event } else { self.lpi };
        for (name, value, range) in [
            ("DeviceID", self.device, 0..limits.devices),
            ("Size", self.size, 0..limits.event_bits),
            ("pINTID", lpi, LPIS),
            ("ICID", self.collection, 0..limits.collections),
        ] {
            if let Some(value) = value
                && !range.contains(&value)
            {
                return Err(OutOfRange(name, value));
            }
        }
        for target in self.targets.into_iter().flatten() {
            if !redistributors.iter().any(|number| u64::from(*number) == target) {
                return Err(OutOfRange("RDbase", target));
            }
        }
        Ok(())
    }

    /// What it asks of the tables.
    pub fn need(&self) -> Need {
        let Some(device) = self.device else { return Need::Nothing };
        let device = device as u32;
        match (self.event, self.size) {
            (Some(event), _) => Need::Entry { device, event: event as u32 },
            (None, Some(size)) => Need::NewTable { device, bits: size as u32 + 1 },
            (None, None) => Need::NoTable { device },
        }
    }

    /// Its words, in which every other bit is zero. `table` is the ITT for [`Need::NewTable`].
    pub fn encode(&self, table: Option<u64>) -> [u64; 4] {
        let or_zero = |field: Option<u64>| field.unwrap_or(0);
        let first = DW0::Number.val(self.number) + DW0::DeviceID.val(or_zero(self.device));
        let second = DW1::EventID.val(or_zero(self.event))
            + DW1::Size.val(or_zero(self.size))
            + DW1::pINTID.val(or_zero(self.lpi));
        let third = DW2::ICID.val(or_zero(self.collection))
            + DW2::ITT_addr.val(or_zero(table) >> DW2::ITT_addr.shift)
            + DW2::RDbase.val(or_zero(self.targets[0]))
            + DW2::V.val(self.valid.into());
        let fourth = DW3::RDbase2.val(or_zero(self.targets[1]));
        [first.value, second.value, third.value, fourth.value]
    }
}
