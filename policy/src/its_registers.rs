//! The registers of the ITS that the guest sees, which reach no hardware.

use crate::fields::GITS_TYPER;

/// GITS_CTLR.
pub const CTLR: u64 = 0x00;
/// GITS_CTLR.Enabled.
pub const ENABLED: u64 = 1;
/// GITS_CTLR.Quiescent.
pub const QUIESCENT: u64 = 1 << 31;
/// GITS_IIDR, which names the maker and the model. The guest's ITS has none of their errata, and shows zero.
pub const IIDR: u64 = 0x04;
/// GITS_TYPER.
pub const TYPER: u64 = 0x08;
/// GITS_CBASER, which places the queue of commands.
pub const CBASER: u64 = 0x80;
/// GITS_CWRITER, the offset of the queue's first free place.
pub const CWRITER: u64 = 0x88;
/// GITS_CREADR, the offset of its next command.
pub const CREADR: u64 = 0x90;
/// GITS_CREADR.Stalled.
pub const STALLED: u64 = 1;
/// The first of the eight GITS_BASER registers, which place tables.
pub const BASER: u64 = 0x100;
/// In CBASER, in a BASER, in an entry of a first-level table, and in the third word of MAPD.
pub const VALID: u64 = 1 << 63;
/// The bytes in a command.
pub const COMMAND_SIZE: u64 = 32;
/// The most bits in a DeviceID, however many the hardware has. It bounds the first-level device table.
pub const MAX_DEVICE_BITS: u64 = 22;
/// GITS_PIDR2, and the value in it that means a GICv3.
const PIDR2: u64 = 0xffe8;
const GIC_V3: u64 = 0x30;

/// In TYPER: physical LPIs, and the sizes of an ITT's entry, an EventID and a DeviceID.
const VISIBLE_FEATURES: u64 = 0x3_fff1;
/// In a BASER: the fields that say what it is for, and their value for a device table of 8-byte entries.
const TABLE_KIND: u64 = 0x071f << 48;
const DEVICE_TABLE: u64 = 0x0107 << 48;
const QUEUE_ADDRESS: u64 = 0x000f_ffff_ffff_f000;
/// In CBASER: the queue's 4 KiB pages, less one.
const QUEUE_PAGES: u64 = 0xff;
const QUEUE_OFFSET: u64 = 0xf_ffe0;

/// The guest's view of one ITS.
#[derive(Debug, Default)]
pub struct Registers {
    /// The hardware's TYPER.
    pub features: u64,
    /// The hardware has stopped taking commands.
    pub stalled: bool,
    enabled: bool,
    queue: u64,
    writer: u64,
    reader: u64,
    /// Nothing uses the table that it names. Without one, Linux would refuse DeviceID 0.
    device_table: u64,
}

impl Registers {
    /// Reads the 64 bits at an aligned offset.
    pub fn read(&self, offset: u64) -> u64 {
        match offset {
            CTLR if self.enabled => ENABLED,
            CTLR => QUIESCENT,
            TYPER => self.visible_features(),
            CBASER => self.queue,
            CWRITER => self.writer,
            CREADR if self.stalled => self.reader | STALLED,
            CREADR => self.reader,
            BASER => self.device_table & !TABLE_KIND | DEVICE_TABLE,
            PIDR2 => GIC_V3,
            _ => 0,
        }
    }

    fn visible_features(&self) -> u64 {
        let device_bits = GITS_TYPER::Devbits.read(self.features).min(MAX_DEVICE_BITS - 1);
        GITS_TYPER::Devbits.val(device_bits).modify(self.features & VISIBLE_FEATURES)
    }

    /// Writes the 64 bits at an aligned offset.
    pub fn write(&mut self, offset: u64, value: u64) {
        match offset {
            CTLR => self.enabled = value & ENABLED != 0,
            CBASER => {
                self.queue = value;
                self.reader = 0;
            }
            CWRITER => self.writer = value & QUEUE_OFFSET,
            BASER => self.device_table = value,
            _ => {}
        }
    }

    /// Takes the next command off the queue, and gives its physical address.
    pub fn next_command(&mut self) -> Option<u64> {
        let size = ((self.queue & QUEUE_PAGES) + 1) << 12;
        let is_running = self.enabled && !self.stalled && self.queue & VALID != 0;
        if !is_running || self.reader == self.writer || self.writer >= size {
            return None;
        }
        let address = (self.queue & QUEUE_ADDRESS) + self.reader;
        self.reader = (self.reader + COMMAND_SIZE) % size;
        Some(address)
    }
}
