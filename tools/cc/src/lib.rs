//! The compiler wrapper. It has stock Clang or GCC emit assembly with `pac-ret`, puts a stronger
//! modifier in place of SP, and assembles the result.

mod driver;
mod invocation;
mod line;
pub mod number;
mod options;
mod returns;
mod revision;
mod statics;

pub use driver::{rewrite, run};
pub use options::{Modifier, Options, Unit};
pub use revision::revision;
