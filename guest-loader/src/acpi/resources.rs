//! Resource templates, in which a device's `_CRS` and UEFI's root bridges give their addresses.

use alloc::vec::Vec;

use xomvisor_memory::Region;

use super::Error;
use super::view::View;
use crate::machine::MAX_RANGES;

/// The first byte of each kind of descriptor.
const END: u8 = 0x79;
const LARGE: u8 = 0x80;
const REGISTER: u8 = 0x82;
const MEMORY_32: u8 = 0x85;
const FIXED_MEMORY_32: u8 = 0x86;
const DWORD_SPACE: u8 = 0x87;
const WORD_SPACE: u8 = 0x88;
const QWORD_SPACE: u8 = 0x8a;
const EXTENDED_SPACE: u8 = 0x8b;

/// The size of a descriptor that starts with [`QWORD_SPACE`].
pub const QWORD_SIZE: usize = 46;
/// The descriptor that ends a template.
pub(super) const END_TAG: [u8; 2] = [END, 0];

/// The kinds of address space.
pub(super) const MEMORY: u8 = 0;
pub(super) const PORTS: u8 = 1;
pub(super) const BUSES: u8 = 2;

/// In the general flags: the device uses the range itself, and both of the range's ends are fixed.
const CONSUMER: u8 = 1;
const FIXED: u8 = 0b1100;
/// In the flags for memory.
pub(super) const WRITABLE: u8 = 1;
const PREFETCHABLE: u8 = 0b110;
/// A register's address space, if calls to firmware stand for it.
const FIXED_HARDWARE: u64 = 0x7f;

/// A range in one address space.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Resource {
    pub space: u8,
    /// A bridge passes it on to its bus.
    pub is_window: bool,
    /// The flags that are special to the space.
    pub flags: u8,
    /// Where it is on that bus, and what a CPU adds to that.
    pub start: u64,
    pub translation: u64,
    pub size: u64,
}

impl Resource {
    /// Its physical addresses. A bus's ports have some too.
    pub fn region(&self) -> Option<Region> {
        if self.space != MEMORY && !(self.space == PORTS && self.is_window) || self.size == 0 {
            return None;
        }
        Region::new(self.start.wrapping_add(self.translation), self.size)
    }

    pub fn is_prefetchable(&self) -> bool {
        self.space == MEMORY && self.flags & PREFETCHABLE == PREFETCHABLE
    }

    /// The descriptor for a window.
    pub fn encode(&self) -> Vec<u8> {
        let last = self.start.wrapping_add(self.size).wrapping_sub(1);
        let numbers = [0, self.start, last, self.translation, self.size].map(u64::to_le_bytes);
        let head = [QWORD_SPACE, QWORD_SIZE as u8 - 3, 0, self.space, FIXED, self.flags];
        [&head[..], numbers.as_flattened()].concat()
    }
}

/// Whether this is the first byte of a descriptor of [`QWORD_SIZE`] bytes.
pub fn is_qword(first: u8) -> bool {
    first == QWORD_SPACE
}

/// The ranges in a template.
pub(super) fn read(template: View) -> Result<Vec<Resource>, Error> {
    let size_of = |descriptor: View| match descriptor.number(0, 1)? as u8 {
        LARGE.. => Ok(3 + descriptor.count(1, 2)?),
        small => Ok(1 + usize::from(small & 7)),
    };
    let mut resources = Vec::new();
    for descriptor in template.entries(size_of) {
        let descriptor = descriptor?;
        resources.push(match descriptor.bytes[0] {
            END => break,
            MEMORY_32 => plain(descriptor.number(4, 4)?, descriptor.number(16, 4)?),
            FIXED_MEMORY_32 => plain(descriptor.number(4, 4)?, descriptor.number(8, 4)?),
            WORD_SPACE => address_space(descriptor, 6, 2)?,
            DWORD_SPACE => address_space(descriptor, 6, 4)?,
            QWORD_SPACE => address_space(descriptor, 6, 8)?,
            EXTENDED_SPACE => address_space(descriptor, 8, 8)?,
            _ => continue,
        });
        if resources.len() == MAX_RANGES {
            return Err(Error::TooMany(template.table, "ranges for one device"));
        }
    }
    Ok(resources)
}

fn plain(start: u64, size: u64) -> Resource {
    Resource { space: MEMORY, is_window: false, flags: WRITABLE, start, translation: 0, size }
}

/// From `offset` on it has a granularity, a minimum, a maximum, a translation and a length.
fn address_space(descriptor: View, offset: usize, width: usize) -> Result<Resource, Error> {
    let number = |index: usize| descriptor.number(offset + index * width, width);
    let is_window = descriptor.number(4, 1)? as u8 & CONSUMER == 0;
    Ok(Resource {
        space: descriptor.number(3, 1)? as u8,
        is_window,
        flags: descriptor.number(5, 1)? as u8,
        start: number(1)?,
        translation: if is_window { number(3)? } else { 0 },
        size: number(4)?,
    })
}

/// The address in a template of one register, if that stands for a call to firmware.
pub(super) fn fixed_hardware(template: View) -> Option<u64> {
    let is_such =
        template.number(0, 1) == Ok(REGISTER.into()) && template.number(3, 1) == Ok(FIXED_HARDWARE);
    if is_such { template.number(7, 8).ok() } else { None }
}
