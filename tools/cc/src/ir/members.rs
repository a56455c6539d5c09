//! The accesses to members that `__ptrauth` binds to their address.
//!
//! Clang's own code for them would not stop at a failure, and may sign from any register. So each
//! becomes inline assembly, which signs only from x16 and x17. An exception's signature covers those two.

use std::collections::HashMap;

use anyhow::{Result, bail};

use super::text;
use super::types::Types;
use crate::line::{self, OWN};
use crate::options::Addresses;

/// The starts of the names of the functions that Clang makes to copy a struct with such a member.
const COPIERS: [&str; 4] =
    ["@__copy_assignment_", "@__copy_constructor_", "@__move_assignment_", "@__move_constructor_"];

fn is_copier(function: &str) -> bool {
    COPIERS.iter().any(|start| function.starts_with(start))
}

/// Keeps a copier a function of its own, which an audit can tell by its name.
pub fn keep_copier_apart(line: String) -> String {
    let is_one = line.starts_with("define ") && text::first_symbol(&line).is_some_and(is_copier);
    if !is_one {
        return line;
    }
    line.replacen("linkonce_odr hidden", "internal", 1).replacen(") #", ") noinline #", 1)
}

/// Takes out Clang's test for NULL, if `lines` start with one that leads to an authentication.
pub fn without_null_test(lines: &[&str]) -> Option<String> {
    let &[test, branch, "", _label, conversion, call, ..] = lines else { return None };
    let (condition, pointer) = test.trim_start().split_once(" = icmp ne ptr ")?;
    let pointer = pointer.split_once(", null")?.0;
    let is_for_it = call.contains(" = call i64 @llvm.ptrauth.auth(")
        && conversion.contains(&format!(" = ptrtoint ptr {pointer} to "))
        && branch.starts_with(&format!("  br i1 {condition}, "));
    is_for_it.then(|| format!("  {condition} = icmp eq i8 0, 0"))
}

/// A member, whose modifier is its constant above the low 48 bits of its address.
#[derive(Clone, Copy)]
pub struct Place<'a> {
    pub address: &'a str,
    pub constant: u16,
}

impl Place<'_> {
    /// Turns the address in x17 into the modifier.
    fn blend(self) -> String {
        format!("movk x17, #{}, lsl #48", self.constant)
    }
}

/// A member's value, as it is in memory.
#[derive(Clone, Copy)]
struct Stored<'a> {
    pointer: &'a str,
    is_function: bool,
}

/// What is known of the values of one function, as far as it has been read.
pub struct Members<'a> {
    is_copier: bool,
    types: &'a Types<'a>,
    addresses: Addresses,
    places: HashMap<&'a str, Place<'a>>,
    /// The pointer that each integer was made from.
    pointers: HashMap<&'a str, &'a str>,
    /// Where each value that was read from a member comes from.
    stored: HashMap<&'a str, Stored<'a>>,
}

impl<'a> Members<'a> {
    pub fn new(function: &str, types: &'a Types<'a>, addresses: Addresses) -> Self {
        let (places, pointers, stored) = Default::default();
        Self { is_copier: is_copier(function), types, addresses, places, pointers, stored }
    }

    /// The member that a modifier is for.
    pub fn place(&self, modifier: &str) -> Option<Place<'a>> {
        self.places.get(modifier).copied()
    }

    /// What stands in for an instruction. `number` tells any new values from all others.
    pub fn rewrite(&mut self, line: &'a str, number: usize) -> Result<String> {
        let Some((result, operation)) = line.trim_start().split_once(" = ") else {
            return Ok(line.into());
        };
        let replacement = match operation.split_once(' ').unwrap_or_default() {
            ("call", rest) => match rest.strip_prefix("i64 @llvm.ptrauth.") {
                Some(call) => self.intrinsic(result, call)?,
                None => None,
            },
            ("icmp", rest) => self.comparison(result, rest, number),
            (operator, rest) => {
                self.follow(result, operator, rest);
                None
            }
        };
        Ok(replacement.unwrap_or_else(|| line.into()))
    }

    /// Follows a pointer through Clang's conversions, and through its test for NULL.
    fn follow(&mut self, result: &'a str, operator: &str, operands: &'a str) {
        let source = match operator {
            "ptrtoint" => {
                let pointer = text::between(operands, "ptr ", " to i64");
                self.pointers.extend(pointer.map(|pointer| (result, pointer)));
                None
            }
            "inttoptr" => text::between(operands, "i64 ", " to ptr"),
            "phi" if operands.starts_with("ptr [ null, ") && operands.matches('[').count() == 2 => {
                text::between(operands, "], [ ", ",")
            }
            _ => None,
        };
        let stored = source.and_then(|source| self.stored.get(source).copied());
        self.stored.extend(stored.map(|stored| (result, stored)));
    }

    fn intrinsic(&mut self, result: &'a str, call: &'a str) -> Result<Option<String>> {
        let (name, list) = call.split_once('(').unwrap_or_default();
        let (arguments, rest) = text::items(list);
        let arguments: Vec<_> = arguments.into_iter().map(text::value).collect();
        let code = match (name, &arguments[..]) {
            ("blend", &[address, constant]) => {
                let place = constant.parse().map(|constant| Place { address, constant });
                self.places.extend(place.ok().map(|place| (result, place)));
                None
            }
            // The address need not be signed at all, and then nobody can see it signed.
            ("strip", &[pointer, _]) => {
                text::address_of(pointer).map(|symbol| format!("ptrtoint ptr {symbol} to i64"))
            }
            ("sign", &[pointer, key, to]) => {
                self.place(to).map(|to| self.sign(pointer, key_name(key), to))
            }
            ("auth", &[pointer, key, from]) => {
                self.note_read(result, pointer, false);
                let check = |from| self.authenticate(result, pointer, key_name(key), from) + rest;
                return Ok(self.place(from).map(check));
            }
            ("resign", &[pointer, key, from, new_key, to]) if key == new_key => {
                if to == "0" {
                    self.note_read(result, pointer, true);
                }
                self.sign_again(pointer, key_name(key), from, to)?
            }
            ("resign", _) => {
                bail!("a pointer moves from one key to another: sign functions with IA")
            }
            _ => None,
        };
        Ok(code.map(|code| format!("  {result} = {code}{rest}")))
    }

    fn note_read(&mut self, result: &'a str, integer: &str, is_function: bool) {
        let stored = self.pointers.get(integer).map(|pointer| Stored { pointer, is_function });
        self.stored.extend(stored.map(|stored| (result, stored)));
    }

    fn sign(&self, pointer: &str, key: &str, to: Place) -> String {
        let mut code = vec![to.blend(), format!("pac{key} x16, x17"), "mov $0, x16".into()];
        let operand = match self.sure_symbol(pointer) {
            Some(symbol) => {
                code.splice(..0, ["adrp x16, $1".into(), "add x16, x16, :lo12:$1".into()]);
                ("S", format!("ptr {symbol}"))
            }
            None => {
                code.insert(0, "mov x16, $1".into());
                ("r", format!("i64 {pointer}"))
            }
        };
        code.insert(0, "mov x17, $2".into());
        assembly(&code, "=r", &[operand, integer(to.address)], "~{x16},~{x17}")
    }

    /// The global that `pointer` is the address of, if that cannot be NULL.
    fn sure_symbol<'b>(&self, pointer: &'b str) -> Option<&'b str> {
        text::address_of(pointer).filter(|symbol| !self.types.is_weak(symbol))
    }

    /// A data pointer's bare value is wanted, so its modifier can be in any register. The pointer is in
    /// x16, where a kernel's entry code looks for the result of a failure. The code lets NULL through
    /// by itself, so that the optimiser can see that two reads are the same.
    fn authenticate(&self, result: &str, pointer: &str, key: &str, from: Place) -> String {
        let modifier = format!("%xom.modifier.{}", result.trim_start_matches('%'));
        let code = [vec!["cbz x16, .+20".into(), format!("aut{key} x16, $2")], self.check()];
        let operands = [("0", format!("i64 {pointer}")), integer(&modifier)];
        format!(
            "  {modifier} = call i64 asm sideeffect \"movk $0, #{}, lsl #48\", \"=r,0\"(i64 {}) {PURE}\n  \
             {result} = {}",
            from.constant,
            from.address,
            assembly(&code.concat(), "={x16}", &operands, "~{x17}")
        )
    }

    fn check(&self) -> Vec<String> {
        line::check("x16", "x17", self.addresses)
    }

    /// Moves a pointer between two members, or between one and a plain pointer of its type.
    fn sign_again(&self, pointer: &str, key: &str, from: &str, to: &str) -> Result<Option<String>> {
        let bound = |place: Place, operand| vec![format!("mov x17, ${operand}"), place.blend()];
        let typed = |place: Place| {
            self.types.of_member(place.constant).map(|number| vec![format!("mov x17, #{number}")])
        };
        let (old, new, places) = match (self.place(from), self.place(to)) {
            (Some(from), Some(to)) if self.is_copier => {
                return Ok(Some(self.copy(pointer, key, from, to)));
            }
            (Some(from), Some(to)) => (bound(from, 2), bound(to, 3), vec![from, to]),
            (None, Some(to)) if from == "0" && self.sure_symbol(pointer).is_some() => {
                return Ok(Some(self.sign(pointer, key, to)));
            }
            (None, Some(to)) if from == "0" => (typed(to)?, bound(to, 2), vec![to]),
            (Some(from), None) if to == "0" => (bound(from, 2), typed(from)?, vec![from]),
            _ => return Ok(None),
        };
        let code = [
            vec!["mov x16, $1".into()],
            old,
            vec![format!("aut{key} x16, x17")],
            self.check(),
            new,
            vec![format!("pac{key} x16, x17"), "mov $0, x16".into()],
        ];
        let operands = [pointer].into_iter().chain(places.iter().map(|place| place.address));
        let operands: Vec<_> = operands.map(integer).collect();
        Ok(Some(assembly(&code.concat(), "=r", &operands, "~{x16},~{x17}")))
    }

    /// A struct may be copied before its member is set, so a copy must not fail, nor show whether the
    /// signature was good. It takes the right one for the old place out by XOR, and puts the right one
    /// for the new place in. A kernel masks exceptions meanwhile, so that neither is ever saved.
    fn copy(&self, pointer: &str, key: &str, from: Place, to: Place) -> String {
        let toggle = |value: &str, place: Place, operand: u8| {
            vec![
                "mov x16, $1".into(),
                format!("xpac{} x16", &key[..1]),
                format!("mov x17, ${operand}"),
                place.blend(),
                format!("pac{key} x16, x17"),
                format!("eor $0, {value}, x16"),
            ]
        };
        let mut code = [toggle("$1", from, 2), toggle("$0", to, 3)].concat();
        code.push("mov x16, xzr".into());
        if self.addresses == Addresses::UpperHalf {
            code.splice(..0, ["mrs x14, daif".into(), "msr daifset, #0xf".into()]);
            code.push("msr daif, x14".into());
        }
        assembly(&code, "=&r", &[pointer, from.address, to.address].map(integer), "~{x16},~{x17}")
    }

    /// Compares a member with NULL, or with another function pointer by their addresses. Neither needs
    /// authentication, and the member may be half set up, or share its place in a union.
    fn comparison(&self, result: &str, operands: &str, number: usize) -> Option<String> {
        let (condition, list) = operands.split_once(" ptr ")?;
        let (items, _) = text::items(list);
        let (sides, annotations) = items.split_at_checked(2)?;
        let read = sides.iter().find_map(|side| self.stored.get(side));
        let read = read.filter(|_| ["eq", "ne"].contains(&condition))?;
        let rest: String = annotations.iter().map(|annotation| format!(", {annotation}")).collect();
        if sides.contains(&"null") {
            return Some(format!("  {result} = icmp {condition} ptr {}, null{rest}", read.pointer));
        }
        if !read.is_function {
            return None;
        }
        let strip = |(index, side): (usize, &&str)| match text::address_of(side) {
            Some(symbol) => format!("  %xom.{number}.{index} = bitcast ptr {symbol} to ptr\n"),
            None => format!(
                "  %xom.{number}.{index} = call ptr asm \"xpaci $0\", \"=r,0\"(ptr {}) {PURE}\n",
                self.stored.get(side).map_or(*side, |stored| stored.pointer)
            ),
        };
        let stripped: String = sides.iter().enumerate().map(strip).collect();
        Some(format!(
            "{stripped}  {result} = icmp {condition} ptr %xom.{number}.0, %xom.{number}.1{rest}"
        ))
    }
}

/// Lets the optimiser drop a call whose result is unused, and merge two that are the same.
const PURE: &str = "nounwind willreturn memory(none)";

fn key_name(number: &str) -> &'static str {
    match number {
        "0" => "ia",
        "1" => "ib",
        "2" => "da",
        _ => "db",
    }
}

fn integer(value: &str) -> (&'static str, String) {
    ("r", format!("i64 {value}"))
}

/// A call of inline assembly. `sideeffect` keeps it from being moved above a test that it depends on.
fn assembly(code: &[String], output: &str, inputs: &[(&str, String)], clobbers: &str) -> String {
    let code: String = code.iter().map(|line| format!("{line} {OWN}\\0A\\09")).collect();
    let (constraints, values): (Vec<_>, Vec<_>) = inputs.iter().cloned().unzip();
    format!(
        "call i64 asm sideeffect \"{code}\", \"{output},{},{clobbers}\"({}) {PURE}",
        constraints.join(","),
        values.join(", ")
    )
}
