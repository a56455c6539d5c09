//! Keeps a kernel from running on where the compiler takes it to have stopped.
//!
//! Whether Linux steps over a `brk` depends on writable memory. And the compiler puts nothing after a
//! call that should not return, or in a block that should not be reached. What lies next is then
//! another path or another function, which would run with registers and a frame that are not its own.

use crate::line::Line;

/// `udf #0`, which no handler can step over.
pub const STOP: &str = "\t.inst 0 // udf #0\n";

/// The lines of a function before which a [`STOP`] belongs. The body's length stands for its end.
pub fn places(body: &[Line]) -> Vec<usize> {
    let mut places = Vec::new();
    for (index, line) in body.iter().enumerate() {
        if line.is_instruction() && line.head == "brk" {
            places.push(index + 1);
        }
    }

    let end = body.iter().position(marks_the_end).unwrap_or(body.len());
    let is_code = |line: &&Line| line.is_instruction() || line.is_inline || line.label().is_some();
    if !body[..end].iter().rfind(is_code).is_some_and(never_goes_on) {
        places.push(end);
    }
    places
}

/// Clang measures a function up to a label, and GCC's code ends with its unwinding information.
fn marks_the_end(line: &Line) -> bool {
    line.label().is_some_and(|label| label.starts_with(".Lfunc_end"))
        || line.directive(".cfi_endproc").is_some()
}

/// A `brk` has a stop of its own.
fn never_goes_on(line: &Line) -> bool {
    line.is_instruction()
        && ["b", "br", "braa", "brk", "ret", "retaa", "retab"].contains(&line.head)
}
