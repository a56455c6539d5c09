//! The functions that static initialisers store.

use super::layout::{c_name, split_type};
use super::unit::{Place, Unit};
use crate::ir::text;
use crate::notes::Note;

/// The starts of the sections whose variables no code names. Most only keep a function from being dropped.
const PASSED_OVER: [&str; 4] = ["llvm.metadata", ".discard", ".xom.exports", ".initcall"];

/// The notes for the line that defines a variable.
pub fn notes<'a>(unit: &Unit<'a>, line: &'a str) -> Vec<Note> {
    let mut notes = Vec::new();
    let Some(name) = text::symbol(line) else { return notes };
    let Some(constant) = initialiser(line) else { return notes };
    let mut functions = Vec::new();
    walk(unit, constant, unit.place_of(name), &mut functions);
    for (function, place) in functions {
        notes.extend(unit.store(function, place, name, unit.node_of(name)));
    }
    notes
}

/// A variable's type and value.
fn initialiser(line: &str) -> Option<&str> {
    let section = text::between(line, ", section \"", "\"").unwrap_or_default();
    if PASSED_OVER.iter().any(|it| section.starts_with(it)) {
        return None;
    }
    let (_, rest) = line.split_once(" constant ").or(line.split_once(" global "))?;
    text::items(rest).0.first().copied()
}

/// Finds each function in a constant, which starts with its type.
fn walk<'a>(
    unit: &Unit<'a>,
    constant: &'a str,
    mut place: Place<'a>,
    found: &mut Vec<(&'a str, Place<'a>)>,
) {
    let Some(first) = text::signed_functions(constant).next() else { return };
    let (of_type, value) = split_type(constant);
    let Some(list) = value.trim_start_matches('<').strip_prefix(['{', '[']) else {
        found.push((first, place));
        return;
    };
    // A compound literal has no debug information.
    if place.object.is_none()
        && let Some(record) = c_name(of_type).and_then(|name| unit.types.record(name))
    {
        place = Place { object: Some(record), ..Place::default() };
    }
    for (index, item) in (0..).zip(text::items(list).0) {
        if text::signed_functions(item).next().is_some()
            && let Some((offset, _)) = unit.layouts.part(of_type, index)
        {
            walk(unit, item, Place { offset: place.offset + offset, ..place }, found);
        }
    }
}
