//! Copies that move a bound member as bytes, and so leave it with the signature for its old address.

use std::ops::Range;

use super::c_types::{BoundMember, CTypes};
use super::unit::Place;
use super::values::Value;
use crate::ir::metadata::Id;
use crate::notes::Event;

/// A function that copies bytes, and which of its arguments are what.
struct Copier {
    name: &'static str,
    /// `None` if it allocates, or moves things within one array.
    to: Option<usize>,
    from: usize,
    /// `None` if no one argument is the length.
    length: Option<usize>,
}

const fn between(name: &'static str) -> Copier {
    Copier { name, to: Some(0), from: 1, length: Some(2) }
}

const fn out_of(name: &'static str, from: usize, length: Option<usize>) -> Copier {
    Copier { name, to: None, from, length }
}

const COPIERS: &[Copier] = &[
    between("memcpy"),
    between("memmove"),
    Copier { name: "memcpy_and_pad", to: Some(0), from: 2, length: Some(3) },
    out_of("kmemdup", 0, Some(1)),
    out_of("kvmemdup", 0, Some(1)),
    out_of("devm_kmemdup", 1, Some(2)),
    out_of("devm_kmemdup_const", 1, Some(2)),
    out_of("kmemdup_array", 0, None),
    out_of("devm_kmemdup_array", 1, None),
    out_of("krealloc", 0, None),
    out_of("krealloc_node_align", 0, None),
    out_of("krealloc_array", 0, None),
    out_of("kvrealloc", 0, None),
    out_of("kvrealloc_node_align", 0, None),
    out_of("vrealloc", 0, None),
    out_of("vrealloc_node_align", 0, None),
    out_of("devm_krealloc", 1, None),
    out_of("devm_krealloc_array", 1, None),
    out_of("sort", 0, None),
    out_of("sort_r", 0, None),
    out_of("sort_nonatomic", 0, None),
    out_of("sort_r_nonatomic", 0, None),
];

/// What a function has in its name if it sets up the object that it is given.
const SETS_UP: [&str; 4] = ["init", "setup", "__copy_", "__move_"];

/// The name that the source has for a function.
fn source_name(symbol: &str) -> &str {
    let name = symbol.trim_start_matches('@');
    if let Some(intrinsic) = name.strip_prefix("llvm.") {
        return intrinsic.split('.').next().unwrap_or_default();
    }
    // FORTIFY_SOURCE overloads some functions, so their names are mangled.
    let mangled = name.strip_prefix("_ZL").or(name.strip_prefix("_Z")).and_then(|rest| {
        let letters = rest.trim_start_matches(|letter: char| letter.is_ascii_digit());
        letters.get(..rest[..rest.len() - letters.len()].parse().ok()?)
    });
    mangled.unwrap_or(name).trim_end_matches("_noprof")
}

/// One copy, with the members that the function has not set since.
struct Copy<'a> {
    by: &'static str,
    object: Id,
    members: Vec<BoundMember>,
    /// The variable that leads to the original, unless it leads to the copy too.
    original: Option<&'a str>,
    node: Option<Id>,
}

/// The copies in one function.
#[derive(Default)]
pub struct Copies<'a>(Vec<Copy<'a>>);

impl<'a> Copies<'a> {
    /// Reads a call, which may make a copy, or set the members of an earlier one.
    pub fn call(
        &mut self,
        types: &CTypes,
        symbol: &str,
        arguments: &[Value<'a>],
        node: Option<Id>,
    ) {
        let name = source_name(symbol);
        if let Some(copier) = COPIERS.iter().find(|copier| copier.name == name) {
            // An overloaded one takes the size of the object too, after the object.
            let shift = usize::from(symbol.starts_with("@_Z") && copier.to.is_none());
            let length = copier.length.and_then(|at| arguments.get(at + shift)?.number);
            let place = |at: usize| arguments.get(at)?.place;
            self.copy(
                types,
                copier.name,
                copier.to.and_then(place),
                place(copier.from),
                length,
                node,
            );
        } else if name == "memset" {
            if let [Value { place: Some(place), .. }, _, length, ..] = arguments {
                self.set(types, *place, length.number);
            }
        } else if SETS_UP.iter().any(|word| name.contains(word))
            && let Some(Value { place: Some(place), .. }) = arguments.first()
        {
            // A function that is given a whole object need not set all of it up. Clang's own do.
            if place.size.is_some() || name.starts_with("__copy_") {
                self.set(types, *place, None);
            }
        }
    }

    fn copy(
        &mut self,
        types: &CTypes,
        by: &'static str,
        to: Option<Place<'a>>,
        from: Option<Place<'a>>,
        length: Option<u64>,
        node: Option<Id>,
    ) {
        // The compiler fills a local variable from a constant of its own, in which no member is signed.
        if from.is_some_and(|from| from.root.starts_with("@__const.")) {
            return;
        }
        let original =
            from.map(|from| from.root).filter(|root| to.is_none_or(|to| to.root != *root));
        for place in [to, from].into_iter().flatten() {
            let Some(object) = place.object else { continue };
            let members = types.bound_members(object, &bytes(place, length));
            if !members.is_empty() {
                self.0.push(Copy { by, object, members, original, node });
                return;
            }
        }
    }

    /// Reads a write to a place. Without a length it is to all that the place names.
    pub fn set(&mut self, types: &CTypes, place: Place, length: Option<u64>) {
        let Some(object) = place.object else { return };
        let written = bytes(place, length);
        for copy in &mut self.0 {
            if copy.original == Some(place.root) {
                continue;
            }
            // The copy may be a part of the object that is written, or the other way round.
            copy.members.retain(|member| {
                let is_it = |inside: &BoundMember| {
                    let outer_by = inside.offset.checked_sub(member.offset);
                    let inner_by = member.offset.checked_sub(inside.offset);
                    same_or_inside(types, object, outer_by, copy.object)
                        || same_or_inside(types, copy.object, inner_by, object)
                };
                !types.bound_members(object, &written).iter().any(is_it)
            });
        }
    }

    /// The first member that each copy has left unset, and where the copy is.
    pub fn events(self, types: &CTypes) -> Vec<(Event, Option<Id>)> {
        let mut events = Vec::new();
        for Copy { by, object, members, node, .. } in self.0 {
            if let Some(first) = members.first() {
                let member = format!("{}{}", record_name(types, object), first.path);
                events.push((Event::Moves { member, by: by.into() }, node));
            }
        }
        events
    }
}

/// Whether `outer` has an `inner` at an offset.
fn same_or_inside(types: &CTypes, outer: Id, offset: Option<u64>, inner: Id) -> bool {
    offset.is_some_and(|offset| types.has_at(outer, offset, types.innermost_element(inner)))
}

fn record_name<'a>(types: &CTypes<'a>, object: Id) -> &'a str {
    types.name(types.innermost_element(object)).unwrap_or("(anonymous)")
}

/// The bytes that `length` covers from a place on. Without it, those are all that the place names.
fn bytes(place: Place, length: Option<u64>) -> Range<u64> {
    // A member that has no size marks where a run of others starts.
    let named = place.size.filter(|size| *size > 0);
    let length = length.or(named).unwrap_or(u64::MAX);
    place.offset..place.offset.saturating_add(length)
}
