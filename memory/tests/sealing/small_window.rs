//! A window for modules' code that a test can use up.

use xomvisor_abi::descriptor::Window;

use crate::machine::*;

/// It is above the kernel.
pub const START: u64 = KERNEL + (4 << 20);
pub const PAGES: u64 = 80;
const END_OF_WINDOW: u64 = START + PAGES * PAGE;
pub const WINDOW: Window =
    Window { start: (START - KERNEL) as i32, end: (END_OF_WINDOW - KERNEL) as i32 };

/// The address of a page of the window.
pub fn page(number: u64) -> u64 {
    START + number * PAGE
}
