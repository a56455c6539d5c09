//! The host: its packages, its tools, and the cache that builds live in.

pub mod apt;
mod archives;
pub mod debian;
pub mod llvm;
pub mod packages;
pub mod qemu;
pub mod rust;

pub use xomvisor_support::{announce, cache, files, output, process, remark};
