//! Tests on the protected Linux kernel.

mod keys;
mod machines;
