//! What the host tools share.

pub mod cache;
pub mod files;
pub mod kernel_file;
pub mod process;
mod progress;

/// Tells the user what is starting.
pub fn announce(step: impl std::fmt::Display) {
    eprintln!("==> {step}");
}
