//! Replaces the compiler's signing of return addresses.
//!
//! The compiler decides where: it signs with SP at its value on entry, and authenticates with SP back
//! at that value, however it has shrink-wrapped the function. Only the modifier changes here. No
//! sequence alters the flags.

use anyhow::{Result, bail, ensure};
use sha2::{Digest, Sha256};

use crate::line::{self, Line, OWN, UPPER_HALF};
use crate::marks::{ONE_KEY_MARK, RETURNS_MARK};
use crate::number;
use crate::options::{Addresses, Modifier, Options, Scope, Unit};
use crate::realign::Realignment;
use crate::stops;

/// Reads through LR, which faults if authentication has just failed. Without FEAT_FPAC a failure only
/// spoils the pointer, and a function that is tail-called would sign the spoilt one into a forgery.
/// A kernel cannot use this: there the error may lie in the top byte alone, which a load can ignore.
const PROBE_LR: &str = "ldr wzr, [x30]";

#[derive(Clone, Copy, PartialEq, Eq)]
enum Operation {
    Sign,
    Authenticate,
    AuthenticateAndReturn,
}

/// What one of the compiler's instructions does to LR, with either key.
fn operation(line: &Line) -> Option<Operation> {
    if !line.is_instruction() {
        return None;
    }
    match (line.head, line.operands.trim_start_matches('#')) {
        ("paciasp" | "pacibsp", _) | ("hint", "25" | "27") => Some(Operation::Sign),
        ("autiasp" | "autibsp", _) | ("hint", "29" | "31") => Some(Operation::Authenticate),
        ("retaa" | "retab", _) => Some(Operation::AuthenticateAndReturn),
        _ => None,
    }
}

/// Which of the wrapper's two scratch registers hold something of the function's.
#[derive(Clone, Copy)]
struct Scratch {
    x16: bool,
    x17: bool,
}

impl Scratch {
    const FREE: Self = Self { x16: false, x17: false };

    /// Those that a function names anywhere. An encoded instruction could use any register.
    fn used_in(body: &[Line]) -> Self {
        Self {
            x16: body.iter().any(|line| uses(line, &["x16", "w16", "ip0", ".inst"])),
            x17: body.iter().any(|line| uses(line, &["x17", "w17", "ip1", ".inst"])),
        }
    }

    /// `inner`, with those registers set aside before it and put back after it.
    fn keep_around(self, inner: Vec<String>) -> Vec<String> {
        let mut code = Vec::new();
        if self.x16 {
            code.push("mov x14, x16".into());
        }
        if self.x17 {
            code.push("mov x15, x17".into());
        }
        code.extend(inner);
        if self.x16 {
            code.push("mov x16, x14".into());
        }
        if self.x17 {
            code.push("mov x17, x15".into());
        }
        code
    }
}

fn uses(line: &Line, names: &[&str]) -> bool {
    !line.text.ends_with(OWN)
        && line.words().any(|word| names.iter().any(|name| word.eq_ignore_ascii_case(name)))
}

fn saves_lr(line: &Line) -> bool {
    line.is_instruction()
        && ["str", "stp", "stur"].contains(&line.head)
        && line.operands.split('[').next().is_some_and(|stored| stored.contains("x30"))
}

/// Rewrites every function of a translation unit.
pub fn sign(assembly: &str, unit: Unit, options: &Options, scope: Scope) -> Result<String> {
    let has_own_space = matches!(options.modifier, Modifier::Function | Modifier::Number)
        && scope.addresses == Addresses::UpperHalf
        && !options.hint_space;
    ensure!(
        has_own_space || !scope.one_key,
        "--one-key needs --upper-half, the modifier `function` or `number`, and no --hint-space: any other return's modifier could equal a pointer's"
    );
    let lines = line::parse(assembly);
    let mut out = String::with_capacity(assembly.len() * 9 / 8);
    // The function that the last `.type` has named.
    let mut announced = None;
    let mut index = 0;
    while let Some(line) = lines.get(index) {
        if let Some((name, kind)) =
            line.directive(".type").and_then(|operands| operands.split_once(','))
        {
            announced = if kind.ends_with("function") { Some(name.trim()) } else { None };
        }
        if operation(line).is_some() || saves_lr(line) {
            bail!("`{}` is outside any function", line.text.trim());
        }
        out.extend([line.text, "\n"]);
        index += 1;
        if let Some(name) = line.label()
            && Some(name) == announced
        {
            let body = body_of(name, &lines[index..])?;
            Function { name, number: index, body, unit, options, scope }.write(&mut out)?;
            index += body.len();
        }
    }
    out += &format!("\t.ident \"{RETURNS_MARK}\"\n");
    if scope.one_key {
        out += &format!("\t.ident \"{ONE_KEY_MARK}\"\n");
    }
    Ok(out)
}

/// The body of the function `name`, from the lines that follow its label. It ends at its `.size`.
fn body_of<'a>(name: &str, lines: &'a [Line<'a>]) -> Result<&'a [Line<'a>]> {
    let is_end = |line: &Line| {
        line.directive(".size").is_some_and(|operands| operands.split(',').next() == Some(name))
    };
    let Some(length) = lines.iter().position(is_end) else { bail!("{name} has no end") };
    Ok(&lines[..length])
}

struct Function<'a> {
    name: &'a str,
    /// Tells its labels from any other's.
    number: usize,
    body: &'a [Line<'a>],
    unit: Unit<'a>,
    options: &'a Options,
    scope: Scope,
}

fn write_code(out: &mut String, code: &[String]) {
    for text in code {
        out.extend(["\t", text, "\n"]);
    }
}

impl Function<'_> {
    fn write(&self, out: &mut String) -> Result<()> {
        self.check()?;
        out.push_str(&format!(".Lxom_function{}:\n", self.number));
        let scratch_in_use = Scratch::used_in(self.body);
        let mut is_first = true;
        let realignment = Realignment::find(self.body);
        let stops = if self.is_in_kernel() { stops::places(self.body) } else { Vec::new() };
        for (index, line) in self.body.iter().enumerate() {
            if stops.contains(&index) {
                out.push_str(stops::STOP);
            }
            if let Some(operation) = operation(line) {
                write_code(out, &self.replace(index, operation, scratch_in_use, is_first));
                is_first = false;
            } else if let Some(realignment) = &realignment
                && let Some(code) = realignment.replace(line)
            {
                write_code(out, &scratch_in_use.keep_around(code));
            } else {
                out.extend([line.text, "\n"]);
            }
        }
        if stops.contains(&self.body.len()) {
            out.push_str(stops::STOP);
        }
        Ok(())
    }

    fn is_in_kernel(&self) -> bool {
        self.scope.addresses == Addresses::UpperHalf
    }

    fn check(&self) -> Result<()> {
        let name = self.name;
        if self.body.iter().any(|line| operation(line) == Some(Operation::Sign)) {
            return Ok(());
        }
        if self.body.iter().any(|line| operation(line).is_some()) {
            bail!(
                "{name} authenticates a return address that another part signed: stop the compiler from splitting it"
            );
        }
        // Compilers add suffixes such as `.isra.0` to their copies of a function.
        let plain_name = name.split('.').next().unwrap_or_default();
        let is_allowed = self.options.allow_unsigned.iter().any(|allowed| allowed == plain_name);
        if self.body.iter().any(saves_lr) && !is_allowed {
            bail!(
                "{name} saves its return address unsigned: remove the attribute that asks for that, or pass --allow-unsigned {name}"
            );
        }
        Ok(())
    }

    /// What stands in for the compiler's `operation`, which is at `index` in the body.
    fn replace(
        &self,
        index: usize,
        operation: Operation,
        scratch_in_use: Scratch,
        is_first: bool,
    ) -> Vec<String> {
        let is_code = |line: &&Line| line.is_instruction() || line.is_inline;
        let before = &self.body[..index];
        let next = self.body[index + 1..].iter().find(is_code).filter(|line| !line.is_inline);
        let returns = operation == Operation::AuthenticateAndReturn
            || next.is_some_and(|next| next.head == "ret" && next.operands.is_empty());
        // The procedure call standard leaves x16 and x17 free on the way in and on the way out.
        let at_boundary = match operation {
            Operation::Sign => before
                .iter()
                .filter(is_code)
                .all(|line| !line.is_inline && ["hint", "bti", "nop"].contains(&line.head)),
            _ => {
                returns
                    || next.is_some_and(|next| next.head == "b" && !next.operands.starts_with(".L"))
            }
        };
        // A kernel's entry code knows a failure at a `ret` or in a check, and nowhere else.
        let is_checked = self.is_in_kernel()
            && operation != Operation::Sign
            && (!returns || self.options.hint_space);
        let scratch = match self.options.modifier {
            _ if at_boundary => Scratch::FREE,
            Modifier::Sp => Scratch { x16: scratch_in_use.x16 && is_checked, x17: false },
            Modifier::Number | Modifier::Parts if !self.options.hint_space => {
                Scratch { x17: false, ..scratch_in_use }
            }
            _ => scratch_in_use,
        };

        let mut code: Vec<String> = Vec::new();
        // PACIBSP is a landing pad, and what replaces it is not.
        if self.unit.bti
            && operation == Operation::Sign
            && !before.iter().any(|line| is_code(&line))
            && self.options.modifier != Modifier::Sp
        {
            code.push("hint #34 // bti c".into());
        }
        let mut sequence = self.make_modifier(is_first);
        if operation == Operation::Sign {
            sequence.extend(self.sign_lr());
        } else {
            sequence.extend(self.authenticate_lr(is_checked));
        }
        code.extend(scratch.keep_around(sequence));
        match operation {
            Operation::AuthenticateAndReturn => code.push("ret".into()),
            Operation::Authenticate if !returns && !is_checked => code.push(PROBE_LR.into()),
            _ => {}
        }
        code
    }

    /// Leaves the modifier in x16, unless it is SP itself. This code, and the code that signs or
    /// authenticates after it, uses no registers but x16 and x17, because an exception's signature covers those.
    fn make_modifier(&self, is_first: bool) -> Vec<String> {
        match self.options.modifier {
            Modifier::Sp => Vec::new(),
            // The address keeps its top 4 bits. SP's low 4 are zero, so it keeps its low 32 too.
            Modifier::Function if self.scope.one_key => vec![
                format!("adr x16, .Lxom_function{}", self.number),
                "mov w17, wsp".into(),
                "eor x16, x16, x17, lsl #28".into(),
            ],
            Modifier::Function => vec![
                format!("adr x16, .Lxom_function{}", self.number),
                "mov x17, sp".into(),
                "bfi x16, x17, #32, #32".into(),
            ],
            Modifier::Number => number::blank(is_first).into(),
            Modifier::Parts => self.make_parts_modifier(),
        }
    }

    /// The low 16 bits are SP's, and the rest come from a digest of the unit's name and the function's.
    fn make_parts_modifier(&self) -> Vec<String> {
        let digest = Sha256::new()
            .chain_update(self.unit.name)
            .chain_update([0])
            .chain_update(self.name)
            .finalize();
        let mut code = vec!["mov x16, sp".into()];
        for quarter in 1..4 {
            let bits = u16::from_le_bytes([digest[2 * quarter], digest[2 * quarter + 1]]);
            code.push(format!("movk x16, #{bits:#x}, lsl #{}", 16 * quarter));
        }
        code
    }

    /// The instructions are given by number, so that the assembler need not be told of Armv8.3.
    fn sign_lr(&self) -> Vec<String> {
        let code: &[&str] = if self.options.modifier == Modifier::Sp {
            &["hint #27 // pacibsp"]
        } else if self.options.hint_space {
            &["mov x17, x30", "hint #10 // pacib1716", "mov x30, x17"]
        } else if self.scope.one_key {
            &[".inst 0xdac1021e // pacia x30, x16"]
        } else {
            &[".inst 0xdac1061e // pacib x30, x16"]
        };
        code.iter().map(ToString::to_string).collect()
    }

    /// In a kernel, the address is first confined to the upper half.
    fn authenticate_lr(&self, is_checked: bool) -> Vec<String> {
        let (pointer, instruction) = if self.options.modifier == Modifier::Sp {
            ("x30", "hint #31 // autibsp")
        } else if self.options.hint_space {
            ("x17", "hint #14 // autib1716")
        } else if self.scope.one_key {
            ("x30", ".inst 0xdac1121e // autia x30, x16")
        } else {
            ("x30", ".inst 0xdac1161e // autib x30, x16")
        };
        let mut code = Vec::new();
        if self.is_in_kernel() {
            code.push(format!("orr {pointer}, x30, #{UPPER_HALF:#x}"));
        } else if pointer != "x30" {
            code.push(format!("mov {pointer}, x30"));
        }
        code.push(instruction.into());
        if is_checked {
            code.extend(line::check(pointer, "x16", Addresses::UpperHalf));
        }
        if pointer != "x30" {
            code.push(format!("mov x30, {pointer}"));
        }
        code
    }
}
