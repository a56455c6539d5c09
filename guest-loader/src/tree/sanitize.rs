//! One pass over the structure block, after which the `fdt` crate cannot panic on it.
//!
//! That crate trusts offsets, names and nesting, and trips over most NOP tokens, which QEMU and
//! U-Boot leave behind when they edit a tree. So this checks the first three and squeezes out the
//! last.

use super::{BEGIN_NODE, Blocks, END, END_NODE, Error, MAX_DEPTH, MAX_NAME, NOP, PROP, word};

fn is_good_name(bytes: &[u8]) -> bool {
    let length = bytes.iter().take(MAX_NAME + 1).position(|byte| !byte.is_ascii_graphic());
    length.is_some_and(|length| length > 0 && bytes[length] == 0)
}

/// The size of the token at the start of `bytes`, if all of it is there.
fn token_size(bytes: &[u8]) -> Option<usize> {
    let size = match word(bytes, 0)? {
        BEGIN_NODE => 4 + bytes[4..].iter().position(|byte| *byte == 0)? + 1,
        PROP => 12 + word(bytes, 4)? as usize,
        END_NODE | NOP | END => 4,
        _ => return None,
    };
    let padded = size.next_multiple_of(4);
    if padded <= bytes.len() { Some(padded) } else { None }
}

/// Returns the first flaw for which a node or property was dropped.
pub(super) fn run(blob: &mut [u8], blocks: &Blocks) -> Result<Option<Error>, Error> {
    let mut from = blocks.structure.start;
    let mut to = from;
    let mut depth = 0;
    let mut previous = NOP;
    // While a node is being dropped, its depth.
    let mut dropping = None;
    let mut first_flaw = None;
    loop {
        let bytes = &blob[from..blocks.structure.end];
        let damaged = Error::Damaged(from);
        let size = token_size(bytes).ok_or(damaged)?;
        let token = word(bytes, 0).ok_or(damaged)?;
        let flaw = match (token, depth, previous) {
            (NOP, ..) | (END, 0, END_NODE) | (END_NODE, 1.., _) => None,
            (BEGIN_NODE, 0, NOP) if bytes[4] == 0 => None,
            (BEGIN_NODE, MAX_DEPTH.., _) => Some(Error::TooDeep),
            (BEGIN_NODE, 1.., _) if is_good_name(&bytes[4..]) => None,
            (BEGIN_NODE, 1.., _) => Some(Error::BadName(from)),
            (PROP, 1.., BEGIN_NODE | PROP) => {
                let offset = word(bytes, 8).ok_or(damaged)? as usize;
                let name = blob[blocks.strings.clone()].get(offset..).ok_or(damaged)?;
                if is_good_name(name) { None } else { Some(Error::BadName(from)) }
            }
            _ => return Err(damaged),
        };
        if first_flaw.is_none() {
            first_flaw = flaw;
        }

        if token == BEGIN_NODE {
            depth += 1;
            if flaw.is_some() && dropping.is_none() {
                dropping = Some(depth);
            }
        }
        if token != NOP && flaw.is_none() && dropping.is_none() {
            blob.copy_within(from..from + size, to);
            to += size;
        }
        match token {
            END => return Ok(first_flaw),
            END_NODE => {
                if dropping == Some(depth) {
                    dropping = None;
                }
                depth -= 1;
            }
            _ => {}
        }
        from += size;
        if token != NOP {
            previous = token;
        }
    }
}
