//! Finds the things in a unit's C that may fail to authenticate, and makes notes of them.
//!
//! It reads the IR that Clang has written with debug information, before that is optimised. It changes no
//! code, and what it cannot follow it passes over.

mod c_types;
mod copies;
mod function;
mod initialisers;
mod layout;
mod type_hash;
mod unit;
mod values;

use std::collections::BTreeSet;

use self::function::Function;
use self::unit::Unit;
use crate::ir::metadata::Nodes;
use crate::ir::{members, text};
use crate::notes::{Event, Note};

/// The notes for one unit. `prefixes` are those that `__FILE__` has replaced, and their replacements.
pub fn notes(ir: &str, nodes: &Nodes, prefixes: &[(String, String)]) -> BTreeSet<Note> {
    let unit = Unit::read(ir, nodes, prefixes);
    let mut notes = BTreeSet::new();
    let mut function = None;
    for line in ir.lines().filter(|line| !line.starts_with('!')) {
        if line.starts_with("define ") {
            let name = text::first_symbol(line).filter(|name| !members::is_copier(name));
            function = name.map(|name| Function::new(&unit, name));
        } else if line.starts_with('@') {
            notes.extend(initialisers::notes(&unit, line));
        } else if line == "}" {
            if let Some(function) = function.take() {
                notes.extend(function.finish());
            }
        } else if let Some(function) = &mut function {
            function.read(line);
        }
        if !line.contains(", section \"llvm.metadata\"") {
            let kinds =
                text::signed_functions(line).filter_map(|it| unit.functions.of_function(it));
            notes.extend(kinds.map(|kind| Note::anywhere(Event::Signs { kind })));
        }
    }
    notes
}
