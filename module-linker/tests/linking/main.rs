//! Linking approved modules, on the made-up machine of the memory crate's tests.

mod approved;
mod linking;
mod loader;
#[path = "../../../memory/tests/sealing/machine.rs"]
#[allow(dead_code, reason = "that crate's own tests use the rest")]
mod machine;
#[path = "../../../memory/tests/sealing/small_window.rs"]
mod small_window;
mod window;
