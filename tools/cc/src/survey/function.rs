//! The notes for one function: what it stores, passes, calls and copies.

use super::copies::Copies;
use super::unit::Unit;
use super::values::{Value, Values};
use crate::ir::metadata::{self, Id};
use crate::ir::{text, types};
use crate::notes::{Event, Note, Slot};

/// The size of a pointer.
const WORD: u64 = 8;

pub struct Function<'a, 'u> {
    unit: &'u Unit<'a>,
    name: &'a str,
    values: Values<'a, 'u>,
    copies: Copies<'a>,
    notes: Vec<Note>,
}

impl<'a, 'u> Function<'a, 'u> {
    pub fn new(unit: &'u Unit<'a>, name: &'a str) -> Self {
        Self { unit, name, values: Values::new(unit), copies: Copies::default(), notes: Vec::new() }
    }

    /// Reads the next line of its body.
    pub fn read(&mut self, line: &'a str) {
        let line = line.trim_start();
        if let Some(record) = line.strip_prefix("#dbg_declare(") {
            return self.values.declare(record);
        }
        let (result, operation) = match line.split_once(" = ") {
            Some(parts) if line.starts_with('%') => parts,
            _ => ("", line),
        };
        match operation.split_once(' ').unwrap_or_default() {
            ("store", operands) => self.store(operands, line),
            ("call" | "tail" | "notail" | "musttail", rest) => self.call(result, rest),
            (operator, operands) => self.values.define(result, operator, operands),
        }
    }

    /// All of its notes.
    pub fn finish(mut self) -> Vec<Note> {
        for (event, node) in self.copies.events(&self.unit.types) {
            self.notes.push(self.unit.note(event, self.name, node));
        }
        self.notes
    }

    fn store(&mut self, operands: &'a str, line: &str) {
        let [value, address, ..] = text::items(operands).0[..] else { return };
        let value = self.values.of(value);
        let Some(place) = self.values.of(address).place else { return };
        for function in &value.functions {
            self.notes.extend(self.unit.store(
                function,
                place,
                self.name,
                metadata::attached(line),
            ));
        }
        self.copies.set(&self.unit.types, place, Some(WORD));
        self.values.store(value, place);
    }

    fn call(&mut self, result: &'a str, call: &'a str) {
        let Some((callee, list)) = split_callee(call) else { return };
        let (arguments, rest) = text::items(list);
        let node = metadata::attached(rest);
        if callee.starts_with("@llvm.ptrauth.") {
            return self.values.pass_on(result, arguments[0]);
        }
        if callee.starts_with('%') {
            return self.indirect_call(callee, rest, node);
        }
        let arguments: Vec<_> = arguments.into_iter().map(|it| self.values.of(it)).collect();
        self.copies.call(&self.unit.types, callee, &arguments, node);

        let Some(of_type) = self.unit.type_of(callee) else { return };
        let signature = self.unit.types.nodes.list(of_type, "types");
        let Some((returned, parameters)) = signature.split_first() else { return };
        if let Some(returned) = returned {
            self.values.returned(result, *returned);
        }
        // The two differ if the compiler has added an argument, or has split one.
        if parameters.len() == arguments.len() {
            self.check_arguments(callee, parameters, &arguments, node);
        }
    }

    fn check_arguments(
        &mut self,
        callee: &str,
        parameters: &[Option<Id>],
        arguments: &[Value],
        node: Option<Id>,
    ) {
        for (number, (parameter, argument)) in (1..).zip(parameters.iter().zip(arguments)) {
            for function in &argument.functions {
                if let Some(kind) = self.unit.functions.of_function(function)
                    && self.unit.is_mistyped(kind, parameter.as_slice())
                {
                    let slot = Slot::nowhere(format!("argument {number} of {}", &callee[1..]));
                    let event = Event::Mistypes { slot, kind, function: function[1..].into() };
                    self.notes.push(self.unit.note(event, self.name, node));
                }
            }
        }
    }

    /// `rest` is what follows the arguments.
    fn indirect_call(&mut self, callee: &'a str, rest: &str, node: Option<Id>) {
        if let Some(kind) = text::between(rest, "kcfi\"(i32 ", ")").and_then(types::discriminator)
            && let Some(source) = self.values.of(callee).source
            && !self.unit.is_one_of_a_union(source, kind)
            && let Some(slot) = self.unit.slot(source)
        {
            self.notes.push(self.unit.note(Event::Calls { slot, kind }, self.name, node));
        }
    }
}

/// The function that a call names, and all that follows its opening bracket. `None` for assembly.
fn split_callee(call: &str) -> Option<(&str, &str)> {
    let mut start = 0;
    for word in call.split(' ') {
        if word == "asm" {
            return None;
        }
        if word.starts_with(['@', '%'])
            && let Some((callee, _)) = word.split_once('(')
        {
            return Some((callee, &call[start + callee.len() + 1..]));
        }
        start += word.len() + 1;
    }
    None
}
