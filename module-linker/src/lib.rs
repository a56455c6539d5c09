//! Approved modules: judging a module's approval, and linking it.
//!
//! The kernel only copies the file's sections into pages. [`approval::Trust`] checks the signature on the
//! module's manifest. [`Linker`] then protects those pages, compares them with the manifest, and gives them
//! their addresses, before any of them can execute.
//!
//! This crate is a part of the hypervisor's binary. Its interface may change in any release.

#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;

pub mod approval;
mod body;
mod context;
mod error;
mod heap_sort;
mod imports;
mod link;
mod linker;
mod patches;
mod pointers;
pub mod relocation;
mod stage;
mod symbols;

pub use context::Linkage;
pub use error::Error;
pub use link::Step;
pub use linker::{Linker, read_head, read_request};
pub use pointers::ToSign;
