//! The host: its packages, its tools, and the cache that builds live in.

pub mod cache;
pub mod debian;
pub mod files;
pub mod packages;
pub mod process;
pub mod rust;

/// Tells the user what is starting.
pub fn announce(step: impl std::fmt::Display) {
    eprintln!("==> {step}");
}
