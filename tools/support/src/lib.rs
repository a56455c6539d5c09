//! What the host tools share.

pub mod cache;
pub mod compression;
pub mod files;
pub mod kernel_file;
pub mod output;
pub mod process;
mod progress;
pub mod spaces;

use std::io::Write;

/// Tells the user what is starting.
pub fn announce(step: impl std::fmt::Display) {
    remark(format_args!("==> {step}"));
}

/// Writes a line to standard error. A failure is ignored, since the reader may simply have gone.
pub fn remark(line: impl std::fmt::Display) {
    let _ = writeln!(std::io::stderr(), "{line}");
}
