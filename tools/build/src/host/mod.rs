//! The host: its packages, its tools, and the cache that builds live in.

pub mod debian;
pub mod packages;
pub mod rust;

pub use xomvisor_support::{announce, cache, files, process, remark};
