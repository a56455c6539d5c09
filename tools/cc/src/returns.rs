//! Replaces the compiler's signing of return addresses.
//!
//! The compiler decides where: it signs with SP at its value on entry, and authenticates with SP back
//! at that value, however it has shrink-wrapped the function. Only the modifier changes here. No
//! sequence alters the flags.

use anyhow::{Result, bail, ensure};
use sha2::{Digest, Sha256};

use crate::line::{self, Line, OWN, UPPER_HALF};
use crate::number;
use crate::options::{Addresses, Modifier, Options, Scope, Unit};
use crate::realign::Realignment;
use crate::stops;

/// Is in the `.comment` section of whatever signs return addresses with the key that signs pointers.
pub const ONE_KEY_MARK: &str = "xomvisor: one key";

/// Is in the `.comment` section of all that the wrapper has compiled. Its number rises whenever the
/// kernel's entry code comes to rely on something new in the wrapper's output.
pub const RETURNS_MARK: &str = "xomvisor: return addresses are signed, by rules 2";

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
    match (line.is_instruction().then_some(line.head)?, line.operands.trim_start_matches('#')) {
        ("paciasp" | "pacibsp", _) | ("hint", "25" | "27") => Some(Operation::Sign),
        ("autiasp" | "autibsp", _) | ("hint", "29" | "31") => Some(Operation::Authenticate),
        ("retaa" | "retab", _) => Some(Operation::AuthenticateAndReturn),
        _ => None,
    }
}

/// How a line may name x16, and then x17. An encoded instruction could use any register.
const SCRATCH: [[&str; 4]; 2] = [["x16", "w16", "ip0", ".inst"], ["x17", "w17", "ip1", ".inst"]];

fn uses(line: &Line, names: [&str; 4]) -> bool {
    !line.text.ends_with(OWN)
        && line.words().any(|word| names.iter().any(|name| word.eq_ignore_ascii_case(name)))
}

/// `code`, with x16 and x17 set aside around it, each if it is to be `kept`.
fn keeping_scratch(kept: [bool; 2], code: Vec<String>) -> Vec<String> {
    let those_kept = |moves: [&str; 2]| -> Vec<String> {
        moves.into_iter().zip(kept).filter(|(_, kept)| *kept).map(|(it, _)| it.into()).collect()
    };
    let save = those_kept(["mov x14, x16", "mov x15, x17"]);
    [save, code, those_kept(["mov x16, x14", "mov x17, x15"])].concat()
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
    let (mut announced, mut index) = (None, 0);
    while let Some(line) = lines.get(index) {
        if let Some((name, kind)) =
            line.directive(".type").and_then(|operands| operands.split_once(','))
        {
            announced = kind.ends_with("function").then_some(name.trim());
        }
        if operation(line).is_some() || saves_lr(line) {
            bail!("`{}` is outside any function", line.text.trim());
        }
        out.extend([line.text, "\n"]);
        index += 1;
        if let Some(name) = line.label().filter(|label| Some(*label) == announced) {
            let is_end = |line: &Line| {
                line.directive(".size")
                    .is_some_and(|operands| operands.split(',').next() == Some(name))
            };
            let Some(length) = lines[index..].iter().position(is_end) else {
                bail!("{name} has no end")
            };
            Function {
                name,
                number: index,
                body: &lines[index..index + length],
                unit,
                options,
                scope,
            }
            .write(&mut out)?;
            index += length;
        }
    }
    out += &format!("\t.ident \"{RETURNS_MARK}\"\n");
    if scope.one_key {
        out += &format!("\t.ident \"{ONE_KEY_MARK}\"\n");
    }
    Ok(out)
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

impl Function<'_> {
    fn write(&self, out: &mut String) -> Result<()> {
        self.check()?;
        out.push_str(&format!(".Lxom_function{}:\n", self.number));
        let scratch_in_use = SCRATCH.map(|names| self.body.iter().any(|line| uses(line, names)));
        let mut is_first = true;
        let realignment = Realignment::find(self.body);
        let stops = if self.is_in_kernel() { stops::places(self.body) } else { Vec::new() };
        for (index, line) in self.body.iter().enumerate() {
            if stops.contains(&index) {
                out.push_str(stops::STOP);
            }
            let replacement = match operation(line) {
                Some(operation) => Some(self.replace(
                    index,
                    operation,
                    scratch_in_use,
                    std::mem::take(&mut is_first),
                )),
                None => realignment
                    .as_ref()
                    .and_then(|realignment| realignment.replace(line))
                    .map(|code| keeping_scratch(scratch_in_use, code)),
            };
            match replacement {
                Some(code) => code.iter().for_each(|text| out.extend(["\t", text, "\n"])),
                None => out.extend([line.text, "\n"]),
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
        if self.body.iter().any(saves_lr)
            && !self
                .options
                .allow_unsigned
                .iter()
                .any(|allowed| name.split('.').next() == Some(allowed))
        {
            bail!(
                "{name} saves its return address unsigned: remove the attribute that asks for that, or pass --allow-unsigned {name}"
            );
        }
        Ok(())
    }

    fn replace(
        &self,
        index: usize,
        operation: Operation,
        scratch_in_use: [bool; 2],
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
            _ if at_boundary => [false; 2],
            Modifier::Sp => [scratch_in_use[0] && is_checked, false],
            Modifier::Number | Modifier::Parts if !self.options.hint_space => {
                [scratch_in_use[0], false]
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
        code.extend(keeping_scratch(
            scratch,
            self.sequence(operation == Operation::Sign, is_first, is_checked),
        ));
        match operation {
            Operation::AuthenticateAndReturn => code.push("ret".into()),
            Operation::Authenticate if !returns && !is_checked => code.push(PROBE_LR.into()),
            _ => {}
        }
        code
    }

    /// Signs or authenticates LR. It uses no registers but x16 and x17, because an exception's
    /// signature covers those.
    fn sequence(&self, sign: bool, is_first: bool, is_checked: bool) -> Vec<String> {
        let check = |pointer: &str| {
            if is_checked { line::check(pointer, "x16", Addresses::UpperHalf) } else { Vec::new() }
        };
        let pick = |when_signing: &str, otherwise: &str| {
            String::from(if sign { when_signing } else { otherwise })
        };
        let confines = !sign && self.is_in_kernel();
        let confine_lr = confines.then(|| format!("orr x30, x30, #{UPPER_HALF:#x}"));
        let modifier = match self.options.modifier {
            Modifier::Sp => {
                let apply = pick("hint #27 // pacibsp", "hint #31 // autibsp");
                return confine_lr.into_iter().chain([apply]).chain(check("x30")).collect();
            }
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
            Modifier::Parts => {
                let digest = Sha256::new()
                    .chain_update(self.unit.name)
                    .chain_update([0])
                    .chain_update(self.name)
                    .finalize();
                let quarters = (1..4).map(|n| {
                    format!(
                        "movk x16, #{:#x}, lsl #{}",
                        u16::from_le_bytes([digest[2 * n], digest[2 * n + 1]]),
                        16 * n
                    )
                });
                ["mov x16, sp".into()].into_iter().chain(quarters).collect()
            }
        };
        // Encoded, so that the assembler need not be told of Armv8.3.
        let apply = if self.options.hint_space {
            let mut code = vec![
                if confines {
                    format!("orr x17, x30, #{UPPER_HALF:#x}")
                } else {
                    "mov x17, x30".into()
                },
                pick("hint #10 // pacib1716", "hint #14 // autib1716"),
            ];
            code.extend(check("x17"));
            code.push("mov x30, x17".into());
            code
        } else {
            let apply = if self.scope.one_key {
                pick(".inst 0xdac1021e // pacia x30, x16", ".inst 0xdac1121e // autia x30, x16")
            } else {
                pick(".inst 0xdac1061e // pacib x30, x16", ".inst 0xdac1161e // autib x30, x16")
            };
            confine_lr.into_iter().chain([apply]).chain(check("x30")).collect()
        };
        [modifier, apply].concat()
    }
}
