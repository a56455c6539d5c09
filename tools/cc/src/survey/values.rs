//! What the values of one function point to, as far as its code has been read.
//!
//! The IR is not optimised, so each variable is in memory. This reads it once from top to bottom, and
//! takes a local variable to hold whatever was last stored there.

use std::collections::HashMap;

use super::layout::{c_name, split_type};
use super::unit::{Place, Unit};
use crate::ir::metadata::{self, Id};
use crate::ir::text;

/// What is known of one value.
#[derive(Clone, Debug, Default)]
pub struct Value<'a> {
    /// What it points to.
    pub place: Option<Place<'a>>,
    /// Where it was loaded from.
    pub source: Option<Place<'a>>,
    /// The functions that it may be the address of.
    pub functions: Vec<&'a str>,
    /// The constant that it is.
    pub number: Option<u64>,
}

pub struct Values<'a, 'u> {
    unit: &'u Unit<'a>,
    named: HashMap<&'a str, Value<'a>>,
    /// What each local variable holds.
    held: HashMap<&'a str, Value<'a>>,
}

/// The local variable that a place is the start of.
fn local<'a>(place: Place<'a>) -> Option<&'a str> {
    let is_one = place.is_in_root && place.size.is_none() && place.root.starts_with('%');
    if is_one { Some(place.root) } else { None }
}

impl<'a, 'u> Values<'a, 'u> {
    pub fn new(unit: &'u Unit<'a>) -> Self {
        Self { unit, named: HashMap::new(), held: HashMap::new() }
    }

    /// An operand, which may have its type and attributes before it.
    pub fn of(&self, operand: &'a str) -> Value<'a> {
        if let Some((_, rest)) = operand.split_once("getelementptr ") {
            return self.element(rest.split_once('(').map_or("", |(_, list)| list));
        }
        if operand.ends_with(')') {
            return Value {
                functions: text::signed_functions(operand).collect(),
                ..Value::default()
            };
        }
        let word = operand.rsplit(' ').next().unwrap_or_default();
        if word.starts_with('@') {
            return Value { place: Some(self.unit.place_of(word)), ..Value::default() };
        }
        match self.named.get(word) {
            Some(value) => value.clone(),
            None => Value { number: word.parse().ok(), ..Value::default() },
        }
    }

    /// Reads what follows `#dbg_declare(`, which gives a local variable its type.
    pub fn declare(&mut self, record: &'a str) {
        let types = &self.unit.types;
        if let [address, variable, ..] = text::items(record).0[..]
            && let Some(value) = self.named.get_mut(text::value(address))
            && let Some(place) = &mut value.place
        {
            let of_type = metadata::id(variable).and_then(|it| types.nodes.link(it, "type"));
            place.object = of_type.and_then(|it| types.plain(it));
        }
    }

    pub fn store(&mut self, value: Value<'a>, place: Place<'a>) {
        if let Some(variable) = local(place) {
            self.held.insert(variable, value);
        }
    }

    /// Reads an instruction that is not a call.
    pub fn define(&mut self, result: &'a str, operator: &str, operands: &'a str) {
        let value = match operator {
            "alloca" => {
                let place = Place { root: result, is_in_root: true, ..Place::default() };
                Value { place: Some(place), ..Value::default() }
            }
            "getelementptr" => {
                let flags = ["inbounds ", "nusw ", "nuw "];
                self.element(flags.iter().fold(operands, |it, flag| it.trim_start_matches(flag)))
            }
            "load" => match text::items(operands).0.get(1) {
                Some(address) => self.load(self.of(address)),
                None => return,
            },
            "ptrtoint" | "inttoptr" | "zext" | "sext" => {
                self.of(operands.rsplit_once(" to ").map_or(operands, |(from, _)| from))
            }
            "select" => self.any_of(text::items(operands).0.into_iter().skip(1)),
            "phi" => {
                let (_, pairs) = split_type(operands);
                let pairs = text::items(pairs).0.into_iter();
                self.any_of(
                    pairs.filter_map(|pair| Some(text::items(pair.strip_prefix('[')?).0[0])),
                )
            }
            _ => return,
        };
        self.named.insert(result, value);
    }

    /// Gives the result of a call the value of its argument, which it only signs or authenticates.
    pub fn pass_on(&mut self, result: &'a str, argument: &'a str) {
        self.named.insert(result, self.of(argument));
    }

    /// Gives the result of a call its type.
    pub fn returned(&mut self, result: &'a str, of_type: Id) {
        let place =
            Place { object: self.unit.types.target(of_type), root: result, ..Place::default() };
        self.named.insert(result, Value { place: Some(place), ..Value::default() });
    }

    fn any_of(&self, operands: impl Iterator<Item = &'a str>) -> Value<'a> {
        let mut any = Value::default();
        for value in operands.map(|operand| self.of(operand)) {
            any.place = any.place.or(value.place);
            any.source = any.source.or(value.source);
            any.functions.extend(value.functions);
        }
        any
    }

    fn load(&self, address: Value<'a>) -> Value<'a> {
        let Some(from) = address.place else { return Value::default() };
        let mut value = match local(from) {
            Some(variable) => self.held.get(variable).cloned().unwrap_or_default(),
            None => Value { source: Some(from), ..Value::default() },
        };
        // A function was judged when it was stored, and a variable may be changed in a loop.
        value.functions.clear();
        if from.object.is_some() {
            value.number = None;
        }
        let declared = match self.unit.leaves(from)[..] {
            [leaf] => self.unit.types.target(leaf.of_type),
            _ => None,
        };
        if declared.is_some() || value.place.is_none() {
            value.place = Some(Place { object: declared, root: from.root, ..Place::default() });
        }
        value
    }

    /// The operands of `getelementptr`: a type, an address, and the indices.
    fn element(&self, list: &'a str) -> Value<'a> {
        let (mut items, _) = text::items(list);
        items.retain(|item| !item.starts_with('!'));
        let [of_type, base, first, ref indices @ ..] = items[..] else { return Value::default() };
        let place = self.as_type(self.of(base).place.unwrap_or_default(), of_type);
        let place = if of_type == "i8" {
            self.bytes_on(place, first)
        } else {
            self.part(place, of_type, indices)
        };
        Value { place, ..Value::default() }
    }

    /// A place as the code sees it, which may be through a cast.
    fn as_type(&self, place: Place<'a>, of_type: &str) -> Place<'a> {
        let types = &self.unit.types;
        let Some(record) = c_name(of_type).and_then(|name| types.record(name)) else {
            return place;
        };
        match place.object {
            Some(object) if types.has_at(object, place.offset, record) => place,
            None if place.offset == 0 => Place { object: Some(record), ..place },
            _ => Place { object: Some(record), root: place.root, ..Place::default() },
        }
    }

    fn bytes_on(&self, place: Place<'a>, count: &'a str) -> Option<Place<'a>> {
        let offset = place.offset.checked_add(self.of(count).number?)?;
        let is_inside = place.object.is_none_or(|it| offset < self.unit.types.size(it));
        if is_inside { Some(Place { offset, size: None, ..place }) } else { None }
    }

    fn part(
        &self,
        mut place: Place<'a>,
        mut of_type: &'a str,
        indices: &[&str],
    ) -> Option<Place<'a>> {
        for index in indices {
            let index = text::value(index).parse().unwrap_or(0);
            // The first element of an array stands for all of them.
            let index = if of_type.starts_with('[') { 0 } else { index };
            let (offset, part) = self.unit.layouts.part(of_type, index)?;
            place.offset += offset;
            place.size = self.unit.layouts.size(part);
            of_type = part;
        }
        Some(place)
    }
}
