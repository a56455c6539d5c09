//! Ranges of physical addresses, as firmware and hardware describe them.

use core::fmt;

use xomvisor_abi::PAGE_SIZE;

/// A half-open range of addresses that does not wrap, even when rounded out to pages.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Region {
    start: u64,
    end: u64,
}

impl Region {
    /// The `size` bytes at `start`, unless they reach into the last page of the address space.
    pub fn new(start: u64, size: u64) -> Option<Self> {
        let end = start.checked_add(size)?;
        end.checked_next_multiple_of(PAGE_SIZE)?;
        Some(Self { start, end })
    }

    /// The first address.
    pub const fn start(self) -> u64 {
        self.start
    }

    /// One past the last address.
    pub const fn end(self) -> u64 {
        self.end
    }

    /// The size in bytes.
    pub const fn size(self) -> u64 {
        self.end - self.start
    }

    /// Whether `address` is inside.
    pub const fn holds(self, address: u64) -> bool {
        self.start <= address && address < self.end
    }

    /// Whether all of `other` is inside.
    pub const fn contains(self, other: Self) -> bool {
        self.start <= other.start && other.end <= self.end
    }

    /// Whether the two have a byte in common.
    pub fn overlaps(self, other: Self) -> bool {
        self.start.max(other.start) < self.end.min(other.end)
    }

    /// Whether it consists of whole pages.
    pub const fn is_whole_pages(self) -> bool {
        self.start.is_multiple_of(PAGE_SIZE) && self.end.is_multiple_of(PAGE_SIZE)
    }

    /// The pages that it touches.
    pub const fn round_out(self) -> Self {
        Self {
            start: self.start / PAGE_SIZE * PAGE_SIZE,
            end: self.end.next_multiple_of(PAGE_SIZE),
        }
    }

    /// The part of it that lies below `limit`.
    pub fn below(self, limit: u64) -> Self {
        Self { start: self.start.min(limit), end: self.end.min(limit) }
    }

    /// The part of it that lies inside `bounds`. It may be empty.
    pub fn within(self, bounds: Self) -> Self {
        let clamp = |address: u64| address.clamp(bounds.start, bounds.end);
        Self { start: clamp(self.start), end: clamp(self.end) }
    }

    /// The parts of it below and above `hole`. Either may be empty.
    pub fn without(self, hole: Self) -> [Self; 2] {
        let clamp = |address: u64| address.clamp(self.start, self.end);
        [
            Self { start: self.start, end: clamp(hole.start) },
            Self { start: clamp(hole.end), end: self.end },
        ]
    }

    /// The page that holds `address`, which must be a physical address.
    pub const fn page_of(address: u64) -> Self {
        let start = address / PAGE_SIZE * PAGE_SIZE;
        Self { start, end: start + PAGE_SIZE }
    }
}

impl fmt::Display for Region {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{:#x}..{:#x}", self.start, self.end)
    }
}
