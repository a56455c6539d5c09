//! What is known of a whole translation unit, before any of its code is followed.

use std::collections::HashMap;
use std::path::Path;

use super::c_types::{CTypes, Leaf, Shape};
use super::layout::Layouts;
use super::type_hash;
use crate::ir::metadata::{self, Id, Nodes};
use crate::ir::text;
use crate::ir::types::Types;
use crate::notes::{Event, Note, Slot};

/// A place inside an object.
#[derive(Clone, Copy, Debug, Default)]
pub struct Place<'a> {
    /// The object's plain type, if that is known.
    pub object: Option<Id>,
    /// Where in the object it is. An index that is not a constant counts as zero.
    pub offset: u64,
    /// The size of the member or element that the code has named, if it has named one.
    pub size: Option<u64>,
    /// The variable from which the code has found its way here.
    pub root: &'a str,
    /// Whether the object is that variable itself.
    pub is_in_root: bool,
}

/// A function or a variable, as its line in the IR has it.
struct Global {
    /// Its debug information.
    node: Option<Id>,
    is_static: bool,
}

pub struct Unit<'a> {
    pub types: CTypes<'a>,
    pub layouts: Layouts<'a>,
    pub functions: Types<'a>,
    globals: HashMap<&'a str, Global>,
    /// Each prefix of a file's name, with what `__FILE__` has in its place.
    prefixes: &'a [(String, String)],
}

impl<'a> Unit<'a> {
    pub fn read(ir: &'a str, nodes: &'a Nodes<'a>, prefixes: &'a [(String, String)]) -> Self {
        let mut globals = HashMap::new();
        for line in ir.lines().filter(|line| line.starts_with(['@', 'd'])) {
            if let Some(name) = text::first_symbol(line) {
                // A variable's node is inside an expression.
                let node = metadata::attached(line).map(|it| nodes.link(it, "var").unwrap_or(it));
                globals.insert(name, Global { node, is_static: line.contains(" internal ") });
            }
        }
        Self {
            types: CTypes::read(nodes),
            layouts: Layouts::read(ir),
            functions: Types::read(ir),
            globals,
            prefixes,
        }
    }

    /// The debug information of a function or a variable.
    pub fn node_of(&self, global: &str) -> Option<Id> {
        self.globals.get(global)?.node
    }

    /// Its plain type.
    pub fn type_of(&self, global: &str) -> Option<Id> {
        self.types.plain(self.types.nodes.link(self.node_of(global)?, "type")?)
    }

    /// The start of a variable.
    pub fn place_of(&self, global: &'a str) -> Place<'a> {
        Place { object: self.type_of(global), root: global, is_in_root: true, ..Place::default() }
    }

    /// The file in which a node is, as `__FILE__` names it.
    fn file(&self, node: Id) -> String {
        let nodes = self.types.nodes;
        let file =
            nodes.link(node, "file").or_else(|| nodes.link(nodes.link(node, "scope")?, "file"));
        let field = |name| file.and_then(|file| nodes.field(file, name)).unwrap_or_default();
        let name = field("filename");
        let whole = Path::new(field("directory")).join(name).display().to_string();
        for (prefix, replacement) in self.prefixes {
            if let Some(rest) = whole.strip_prefix(prefix).or(name.strip_prefix(prefix)) {
                return format!("{replacement}{rest}");
            }
        }
        // Clang takes the folders that a file shares with the working one off its name.
        let is_found_by_name = Path::new(name).exists();
        if is_found_by_name { name.into() } else { whole }
    }

    /// A note of something that `symbol` does, at the line of `node`.
    pub fn note(&self, event: Event, symbol: &str, node: Option<Id>) -> Note {
        let line = match node {
            Some(node) => {
                format!(
                    "{}:{}",
                    self.file(node),
                    self.types.nodes.number(node, "line").unwrap_or(0)
                )
            }
            None => String::new(),
        };
        Note { event, symbol: symbol.trim_start_matches('@').into(), line }
    }

    /// The pointers or numbers that start at a place.
    pub fn leaves(&self, place: Place) -> Vec<Leaf<'a>> {
        place.object.map_or(Vec::new(), |object| self.types.leaves(object, place.offset))
    }

    /// The function that a type points to.
    fn function_behind(&self, pointer: Id) -> Option<Id> {
        self.types.target(pointer).filter(|&it| self.types.shape(it) == Shape::Function)
    }

    /// What the notes call a place. A local variable has no name there, and nor does a bound member,
    /// since its signature does not depend on the function's type.
    pub fn slot(&self, place: Place) -> Option<Slot> {
        let leaves = self.leaves(place);
        if leaves.iter().any(|leaf| self.types.is_bound(leaf.of_type)) {
            return None;
        }
        let member = leaves.first().and_then(|leaf| leaf.member);
        let is_typed = leaves.iter().any(|leaf| self.function_behind(leaf.of_type).is_some());
        // Each variable of a type such as `static_call_key` holds a function of a type of its own.
        if let Some(global) = self.globals.get(place.root)
            && place.is_in_root
            && !(is_typed && member.is_some())
        {
            let mut name = place.root[1..].to_owned();
            if place.offset != 0 {
                name += &format!("+{}", place.offset);
            }
            let node = global.node.filter(|_| global.is_static);
            let home = node.map_or(String::new(), |node| self.file(node));
            return Some(Slot { name, home, is_variable: true });
        }
        let (record, member) = member?;
        let file = self.file(record);
        Some(Slot {
            name: format!("{}.{member}", self.types.name(record)?),
            // Two units may reach one header by two paths.
            home: file.rsplit('/').next()?.into(),
            is_variable: false,
        })
    }

    /// Whether a function is of none of the types that these pointers expect. A pointer that expects
    /// no function, or one whose type cannot be told, takes any.
    pub fn is_mistyped(&self, kind: u16, pointers: &[Id]) -> bool {
        let differs = |&pointer: &Id| {
            let function = self.function_behind(pointer);
            let expected = function.and_then(|it| type_hash::discriminator(&self.types, it));
            !self.types.is_bound(pointer) && expected.is_some_and(|expected| expected != kind)
        };
        !pointers.is_empty() && pointers.iter().all(differs)
    }

    /// Whether a place is a union that has a pointer to this type among its members. What is stored in
    /// the other members then says nothing of that one.
    pub fn is_one_of_a_union(&self, place: Place, kind: u16) -> bool {
        let leaves = self.leaves(place);
        let expects_it = |leaf: &Leaf| {
            self.function_behind(leaf.of_type).is_some() && !self.is_mistyped(kind, &[leaf.of_type])
        };
        leaves.len() > 1 && leaves.iter().any(expects_it)
    }

    /// The notes for storing a function's address at a place.
    pub fn store(&self, function: &str, place: Place, symbol: &str, node: Option<Id>) -> Vec<Note> {
        let Some(kind) = self.functions.of_function(function) else { return Vec::new() };
        let mut notes = Vec::new();
        let slot = self.slot(place);
        if let Some(slot) = slot.clone() {
            notes.push(Note::anywhere(Event::Stores { slot, kind }));
        }
        let pointers: Vec<_> = self.leaves(place).iter().map(|leaf| leaf.of_type).collect();
        if self.is_mistyped(kind, &pointers) {
            let slot = slot.unwrap_or_else(|| Slot::nowhere("a pointer".into()));
            let event = Event::Mistypes { slot, kind, function: function[1..].into() };
            notes.push(self.note(event, symbol, node));
        }
        notes
    }
}
