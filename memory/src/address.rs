//! The kinds of address. Each has a type of its own, so that one cannot be passed for another.

use core::fmt;
use core::ops::Add;

use xomvisor_abi::PAGE_SIZE;

use crate::Region;

/// A physical address. Stage 2 is an identity map, so the guest and the hypervisor mean the same by it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Physical(pub u64);

/// A page of physical memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Frame(Physical);

/// An address that the guest's own tables translate.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Virtual(pub u64);

/// A half-open range of virtual addresses that does not wrap.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct VirtualRange(Region);

impl Physical {
    /// The page that holds it.
    pub const fn frame(self) -> Frame {
        Frame(Self(self.0 - self.page_offset()))
    }

    /// How far it is into its page.
    pub const fn page_offset(self) -> u64 {
        self.0 % PAGE_SIZE
    }
}

impl Frame {
    /// The address of its first byte.
    pub const fn start(self) -> Physical {
        self.0
    }

    /// All of its addresses.
    pub const fn region(self) -> Region {
        Region::page_of(self.0.0)
    }

    /// Each page of a region that starts on a page boundary.
    pub fn all_in(region: Region) -> impl Iterator<Item = Self> {
        let starts = (region.start()..region.end()).step_by(PAGE_SIZE as usize);
        starts.map(|start| Physical(start).frame())
    }
}

impl Virtual {
    /// How far it is into its page.
    pub const fn page_offset(self) -> u64 {
        self.0 % PAGE_SIZE
    }

    /// Whether it is a multiple of `size`.
    pub const fn is_aligned(self, size: u64) -> bool {
        self.0.is_multiple_of(size)
    }

    /// How far it is above `base`. If it is below, the result is too large for any span to hold.
    pub const fn offset_from(self, base: Self) -> u64 {
        self.0.wrapping_sub(base.0)
    }

    /// The address `offset` further on. It wraps, as the guest's own arithmetic does.
    pub const fn wrapping_add(self, offset: u64) -> Self {
        Self(self.0.wrapping_add(offset))
    }

    /// The address at a signed 32-bit distance, which is how Linux's tables refer to things.
    pub const fn at_distance(self, distance: i32) -> Self {
        Self(self.0.wrapping_add_signed(distance as i64))
    }
}

impl VirtualRange {
    /// The `size` bytes at `start`, unless they reach into the last page of the address space.
    pub fn new(start: Virtual, size: u64) -> Option<Self> {
        Region::new(start.0, size).map(Self)
    }

    /// The first address.
    pub const fn start(self) -> Virtual {
        Virtual(self.0.start())
    }

    /// One past the last address.
    pub const fn end(self) -> Virtual {
        Virtual(self.0.end())
    }

    /// The size in bytes.
    pub const fn size(self) -> u64 {
        self.0.size()
    }

    /// Whether it has no bytes.
    pub const fn is_empty(self) -> bool {
        self.size() == 0
    }

    /// Whether it consists of whole pages.
    pub const fn is_whole_pages(self) -> bool {
        self.0.is_whole_pages()
    }

    /// Whether `address` is inside.
    pub const fn holds(self, address: Virtual) -> bool {
        self.0.holds(address.0)
    }

    /// Whether all of `other` is inside.
    pub const fn contains(self, other: Self) -> bool {
        self.0.contains(other.0)
    }

    /// Whether the two have a byte in common.
    pub fn overlaps(self, other: Self) -> bool {
        self.0.overlaps(other.0)
    }

    /// The part of it that lies below `limit`.
    pub fn below(self, limit: Virtual) -> Self {
        Self(self.0.below(limit.0))
    }

    /// The part of it from `start` on.
    pub fn starting_at(self, start: Virtual) -> Self {
        let [_, above] = self.0.without(self.0.below(start.0));
        Self(above)
    }

    /// Whether `address` starts a whole entry, if this is a table whose entries have `entry_size` bytes.
    pub fn has_entry_at(self, address: Virtual, entry_size: u64) -> bool {
        let Some(entry) = Self::new(address, entry_size) else { return false };
        self.contains(entry) && address.offset_from(self.start()).is_multiple_of(entry_size)
    }

    /// Its first address, and each one `step` further on that is inside.
    pub fn step_by(self, step: u64) -> impl Iterator<Item = Virtual> {
        (self.0.start()..self.0.end()).step_by(step as usize).map(Virtual)
    }

    /// The start of each of its pages.
    pub fn pages(self) -> impl Iterator<Item = Virtual> {
        self.step_by(PAGE_SIZE)
    }
}

impl Add<u64> for Physical {
    type Output = Self;

    fn add(self, offset: u64) -> Self {
        Self(self.0 + offset)
    }
}

/// For a sum that is known not to overflow. An unchecked address takes [`Virtual::wrapping_add`].
impl Add<u64> for Virtual {
    type Output = Self;

    fn add(self, offset: u64) -> Self {
        Self(self.0 + offset)
    }
}

impl fmt::Display for Physical {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{:#x}", self.0)
    }
}

impl fmt::Display for Virtual {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{:#x}", self.0)
    }
}
