//! The addresses that the adversary plants, which can be told from any of the kernel's own.

use std::ops::Range;

use super::kernel::Kernel;

/// The bits of a pointer that are not its signature.
const ADDRESS: u64 = (1 << 48) - 1;
const UPPER_HALF: u64 = 1 << 55;

/// Room on each side, for a routine that rounds an address to a stack or adds an offset.
const MARGIN: u64 = 0x8000;
const SPACING: u64 = 0x100;

/// A stretch of the kernel's log. It is writable, so that an access through a planted address works.
pub struct Bait(Range<u64>);

impl Bait {
    pub fn new(kernel: &Kernel) -> Self {
        let bait = Self(kernel.symbol("__log_buf"));
        assert!(bait.holds(bait.address(63) + MARGIN), "the kernel's log is too small");
        bait
    }

    /// An address of its own for each register, or each word of a frame.
    pub fn address(&self, number: usize) -> u64 {
        (self.0.start + MARGIN).next_multiple_of(SPACING) + number as u64 * SPACING
    }

    /// The same, under the signature that was made for another pointer.
    pub fn forgery(&self, number: usize, genuine: u64) -> u64 {
        genuine & !ADDRESS | UPPER_HALF | self.address(number) & ADDRESS
    }

    pub fn holds(&self, address: u64) -> bool {
        self.0.contains(&address)
    }
}

/// Whether a value has no room for a signature: it is zero, or an address in the kernel's half.
pub fn is_bare(value: u64) -> bool {
    value == 0 || value | ADDRESS == u64::MAX
}
