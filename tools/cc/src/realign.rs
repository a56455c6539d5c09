//! Guards SP in a function whose variables need more than 16-byte alignment.
//!
//! Clang rounds SP down for them, and on the way out takes it back from the frame pointer. But each
//! callee saves that in memory, where the adversary can change it, and so choose the SP to which the
//! return address is bound. SP itself has stayed in its register, so the frame pointer must round down
//! to it again. As in signing, only x16 and x17 are used, which an exception's signature covers.

use crate::line::{FAIL, Line};

/// How a function's prologue moves SP.
pub struct Realignment<'a> {
    /// The immediates that it subtracts, in order.
    distances: Vec<&'a str>,
    /// The immediate that it then rounds down with.
    mask: &'a str,
}

/// The first two operands of one of the compiler's instructions, and the rest.
fn operands<'a>(line: &Line<'a>) -> Option<[&'a str; 3]> {
    if !line.is_instruction() {
        return None;
    }
    let mut parts = line.operands.splitn(3, ',').map(str::trim);
    Some([parts.next()?, parts.next()?, parts.next().unwrap_or_default()])
}

/// `Some` if the line takes SP back from the frame pointer, with the immediate that it subtracts.
fn restores_sp<'a>(line: &Line<'a>) -> Option<&'a str> {
    match (line.head, operands(line)?) {
        ("mov", ["sp", "x29", ""]) => Some("#0"),
        ("sub", ["sp", "x29", distance]) => Some(distance),
        _ => None,
    }
}

impl<'a> Realignment<'a> {
    /// `None` unless the function realigns its stack, and keeps its size after that. One that uses
    /// `alloca` cannot be guarded, and `xomvisor check` reports it.
    pub fn find(body: &[Line<'a>]) -> Option<Self> {
        let sets_sp = |line: &Line| {
            operands(line).is_some_and(|[to, from, _]| to == "sp" && from != "sp")
                && restores_sp(line).is_none()
        };
        let places: Vec<_> = (0..body.len()).filter(|index| sets_sp(&body[*index])).collect();
        let [place] = places[..] else { return None };
        if body[place].head != "and" {
            return None;
        }
        let [_, scratch, mask] = operands(&body[place])?;

        let mut distances = Vec::new();
        for line in body[..place].iter().rev() {
            match (line.head, operands(line)) {
                ("sub", Some([to, from, distance]))
                    if to == scratch && distance.starts_with('#') =>
                {
                    distances.insert(0, distance);
                    if from == "sp" {
                        return Some(Self { distances, mask });
                    }
                }
                ("mov", Some([to, "sp", ""])) if to == scratch => {
                    distances.insert(0, "#0");
                    return Some(Self { distances, mask });
                }
                _ => {}
            }
        }
        None
    }

    /// What stands in for a line, if that moves SP to or from the aligned place.
    pub fn replace(&self, line: &Line) -> Option<Vec<String>> {
        if line.head == "and" && operands(line)?[0] == "sp" {
            return Some(self.round_down("sp", "sp"));
        }
        let mut code = vec![format!("sub x16, x29, {}", restores_sp(line)?)];
        code.extend(self.round_down("x17", "x16"));
        code.extend(["sub x17, sp, x17", "cbz x17, .+8", FAIL, "mov sp, x16"].map(Into::into));
        Some(code)
    }

    /// The prologue's arithmetic, by way of x17.
    fn round_down(&self, to: &str, from: &str) -> Vec<String> {
        let mut code = Vec::new();
        let mut source = from;
        for distance in &self.distances {
            code.push(format!("sub x17, {source}, {distance}"));
            source = "x17";
        }
        code.push(format!("and {to}, x17, {}", self.mask));
        code
    }
}
