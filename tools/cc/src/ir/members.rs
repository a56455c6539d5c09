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

pub fn is_copier(function: &str) -> bool {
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
    if !is_for_it {
        return None;
    }
    // The condition is now always true.
    Some(format!("  {condition} = icmp eq i8 0, 0"))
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
        Self {
            is_copier: is_copier(function),
            types,
            addresses,
            places: HashMap::new(),
            pointers: HashMap::new(),
            stored: HashMap::new(),
        }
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
                if let Some(pointer) = text::between(operands, "ptr ", " to i64") {
                    self.pointers.insert(result, pointer);
                }
                None
            }
            "inttoptr" => text::between(operands, "i64 ", " to ptr"),
            "phi" if operands.starts_with("ptr [ null, ") && operands.matches('[').count() == 2 => {
                text::between(operands, "], [ ", ",")
            }
            _ => None,
        };
        if let Some(source) = source
            && let Some(&stored) = self.stored.get(source)
        {
            self.stored.insert(result, stored);
        }
    }

    fn intrinsic(&mut self, result: &'a str, call: &'a str) -> Result<Option<String>> {
        let (name, list) = call.split_once('(').unwrap_or_default();
        let (arguments, rest) = text::items(list);
        let arguments: Vec<_> = arguments.into_iter().map(text::value).collect();
        let code = match (name, &arguments[..]) {
            ("blend", &[address, constant]) => {
                if let Ok(constant) = constant.parse() {
                    self.places.insert(result, Place { address, constant });
                }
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
                let Some(from) = self.place(from) else { return Ok(None) };
                return Ok(Some(self.authenticate(result, pointer, key_name(key), from) + rest));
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
        if let Some(&pointer) = self.pointers.get(integer) {
            self.stored.insert(result, Stored { pointer, is_function });
        }
    }

    fn sign(&self, pointer: &str, key: &str, to: Place) -> String {
        let mut code = vec!["mov x17, $2".into()];
        let operand = match self.sure_symbol(pointer) {
            Some(symbol) => {
                code.extend(["adrp x16, $1".into(), "add x16, x16, :lo12:$1".into()]);
                Input { constraint: "S", value: format!("ptr {symbol}") }
            }
            None => {
                code.push("mov x16, $1".into());
                integer(pointer)
            }
        };
        code.extend([to.blend(), format!("pac{key} x16, x17"), "mov $0, x16".into()]);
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
        // NULL skips the authentication, and the three instructions of the check.
        let mut code = vec!["cbz x16, .+20".into(), format!("aut{key} x16, $2")];
        code.extend(self.check());
        let in_x16 = Input { constraint: "0", value: format!("i64 {pointer}") };
        let operands = [in_x16, integer(&modifier)];
        format!(
            "  {modifier} = call i64 asm sideeffect \"movk $0, #{}, lsl #48\", \"=r,0\"(i64 {}) {PURE}\n  \
             {result} = {}",
            from.constant,
            from.address,
            assembly(&code, "={x16}", &operands, "~{x17}")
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
        // The code that makes the old modifier, the same for the new one, and the members that those need.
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
        let mut code = vec!["mov x16, $1".into()];
        code.extend(old);
        code.push(format!("aut{key} x16, x17"));
        code.extend(self.check());
        code.extend(new);
        code.extend([format!("pac{key} x16, x17"), "mov $0, x16".into()]);
        let mut operands = vec![integer(pointer)];
        operands.extend(places.iter().map(|place| integer(place.address)));
        Ok(Some(assembly(&code, "=r", &operands, "~{x16},~{x17}")))
    }

    /// Copies a member without authenticating it. A struct may be copied before its member is set, so a
    /// copy must not fail, nor show whether the signature was good.
    ///
    /// The code XORs the value with the correct signature for the old place, and then with that for the
    /// new place. So a good value stays good, and a bad one stays bad. In a kernel it masks exceptions
    /// meanwhile, so that neither signature is ever saved.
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
        let is_in_kernel = self.addresses == Addresses::UpperHalf;
        let mut code: Vec<String> = Vec::new();
        if is_in_kernel {
            code.extend(["mrs x14, daif".into(), "msr daifset, #0xf".into()]);
        }
        code.extend(toggle("$1", from, 2));
        code.extend(toggle("$0", to, 3));
        code.push("mov x16, xzr".into());
        if is_in_kernel {
            code.push("msr daif, x14".into());
        }
        assembly(&code, "=&r", &[pointer, from.address, to.address].map(integer), "~{x16},~{x17}")
    }

    /// Compares a member with NULL, or with another function pointer by their addresses. Neither needs
    /// authentication, and the member may be half set up, or share its place in a union.
    fn comparison(&self, result: &str, operands: &str, number: usize) -> Option<String> {
        let (condition, list) = operands.split_once(" ptr ")?;
        if condition != "eq" && condition != "ne" {
            return None;
        }
        let (items, _) = text::items(list);
        let (sides, annotations) = items.split_at_checked(2)?;
        let read = sides.iter().find_map(|side| self.stored.get(side))?;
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

/// An input of inline assembly.
struct Input {
    /// `r` for any register, `0` for that of the output, or `S` for a symbol.
    constraint: &'static str,
    /// With its type.
    value: String,
}

fn integer(value: &str) -> Input {
    Input { constraint: "r", value: format!("i64 {value}") }
}

/// A call of inline assembly. `sideeffect` keeps it from being moved above a test that it depends on.
fn assembly(code: &[String], output: &str, inputs: &[Input], clobbers: &str) -> String {
    let code: String = code.iter().map(|line| format!("{line} {OWN}\\0A\\09")).collect();
    let constraints: Vec<_> = inputs.iter().map(|input| input.constraint).collect();
    let values: Vec<_> = inputs.iter().map(|input| input.value.as_str()).collect();
    format!(
        "call i64 asm sideeffect \"{code}\", \"{output},{},{clobbers}\"({}) {PURE}",
        constraints.join(","),
        values.join(", ")
    )
}
