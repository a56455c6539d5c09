//! The compiler wrapper. It has stock Clang or GCC emit assembly with `pac-ret`, puts a stronger
//! modifier in place of SP, and assembles the result.

mod driver;
mod invocation;
mod line;
pub mod number;
mod options;
mod realign;
mod returns;
mod revision;
mod statics;

pub use driver::{rewrite, rewrite_for, run, run_for};
pub use options::{Addresses, Modifier, Options, Unit};
pub use revision::revision;
