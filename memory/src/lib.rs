//! What the guest may do with each page, and the translation tables that enforce it.
//!
//! Nothing here touches hardware: that is behind [`Tlb`], so the host can test it all.

#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;

mod page;
mod region;
mod tables;

pub use page::{Own, Page};
pub use region::Region;
pub use tables::{Error, Tables, Tlb};
