//! Finishes, in the assembly, what `ir` has begun for indirect branches.
//!
//! The compiler has made each of them authenticate. Here its target and its modifier move to x16 and
//! x17, which an exception's signature covers, and the target is confined as a return address is.

use anyhow::{Context, Result, bail, ensure};

use crate::ir::{Facts, X16_IS_FREE};
use crate::line::{self, Line, OWN, UPPER_HALF};
use crate::marks::MARK;
use crate::options::Addresses;

const ENABLE_PAUTH: &str = "\t.arch_extension pauth\n";

/// Rewrites one translation unit.
pub fn confine(assembly: &str, facts: &Facts, addresses: Addresses) -> Result<String> {
    let lines = line::parse(assembly);
    let mut out: Vec<String> = vec![ENABLE_PAUTH.into()];
    for (index, line) in lines.iter().enumerate() {
        ensure!(
            !has_untyped_pointer(line),
            "`{}` uses a function pointer that has no type",
            line.text.trim()
        );

        if line.text.ends_with(X16_IS_FREE) {
            ensure!(is_x16_free_at_goto(&lines, index), "x16 may be in use at a computed goto");
        }

        if line.is_instruction() && ["blraa", "braa"].contains(&line.head) {
            let (replaced, code) = branch(line, &lines[..index], addresses)
                .with_context(|| format!("cannot confine `{} {}`", line.head, line.operands))?;
            out.truncate(out.len() - replaced);
            out.push(code.iter().map(|text| format!("\t{text} {OWN}\n")).collect());
        } else if addresses == Addresses::UpperHalf
            && let Some(section) = line.directive(".section")
        {
            out.push(format!("\t.section {}\n", read_only_if_constant(section, facts)));
        } else if skips_only_a_comment(line, &lines[index + 1..]) {
            out.push(String::new());
        } else if [".arch", ".cpu"].contains(&line.head) {
            out.push(format!("{}\n{ENABLE_PAUTH}", line.text));
        } else {
            out.push(format!("{}\n", line.text));
        }
    }
    Ok(format!("{}\t.ident \"{MARK}\"\n", out.concat()))
}

/// Whether a line signs or authenticates a function pointer with zero for its modifier.
fn has_untyped_pointer(line: &Line) -> bool {
    line.is_instruction() && ["blraaz", "braaz", "paciza"].contains(&line.head)
        || line.directive(".xword").is_some_and(|value| value.ends_with("@AUTH(ia,0)"))
}

/// Whether the code from `start` leaves x16 alone until its goto. If it leads to any other kind of branch,
/// the compiler has made the goto direct, and x16 does not matter.
fn is_x16_free_at_goto(lines: &[Line], start: usize) -> bool {
    let mut index = start;
    let mut is_free = true;
    // The number of steps is limited, in case the branches make a loop.
    for _ in 0..lines.len() {
        let Some(line) = lines.get(index) else { break };
        if line.words().any(|word| word == "x16" || word == "w16") {
            is_free = false;
        }
        match line.head {
            "braa" => return is_free,
            "b" => match lines.iter().position(|it| it.label() == Some(line.operands)) {
                Some(target) => index = target,
                None => break,
            },
            "bl" | "blraa" | "br" | "ret" | "retab" | "cbz" | "cbnz" | "tbz" | "tbnz" => break,
            head if head.starts_with("b.") => break,
            _ => index += 1,
        }
    }
    true
}

/// Whether a line branches over the comment of a goto that the compiler has made direct, and nothing else.
/// It is there only because of that comment, and LKDTM relies on a label that directly follows a call.
fn skips_only_a_comment(line: &Line, after: &[Line]) -> bool {
    if !line.is_instruction() || line.head != "b" {
        return false;
    }
    let is_empty = |it: &&Line| it.head.is_empty() || it.head == ".loc" || it.label().is_some();
    let mut skipped = after.iter().take_while(is_empty);
    skipped.any(|it| it.text.ends_with(X16_IS_FREE))
        && skipped.any(|it| it.label() == Some(line.operands))
}

/// The operands of one of the compiler's instructions, if it is of this kind and writes `register`.
fn sources<'a>(line: Option<&Line<'a>>, head: &str, register: &str) -> Option<&'a str> {
    let line = line.filter(|line| line.is_instruction() && line.head == head)?;
    line.operands.strip_prefix(register)?.strip_prefix(", ")
}

/// How the compiler makes a branch's modifier, in the lines just before it.
struct Modifier<'a> {
    /// How many lines that takes.
    lines: usize,
    /// For a member's modifier, the register with the member's address.
    address: Option<&'a str>,
    /// The instruction that puts the constant in, and its operands after the register.
    mnemonic: &'static str,
    constant: &'a str,
}

impl<'a> Modifier<'a> {
    /// The one that `code` ends by making in `register`.
    fn at_end_of(code: &[Line<'a>], register: &'a str) -> Result<Self> {
        let mut earlier = code.iter().rev();
        let last = earlier.next();
        if let Some(constant) = sources(last, "mov", register)
            && constant.starts_with('#')
        {
            return Ok(Self { lines: 1, address: None, mnemonic: "mov", constant });
        }
        if let Some(constant) = sources(last, "movk", register)
            && constant.ends_with(", lsl #48")
        {
            let (lines, address) = match sources(earlier.next(), "mov", register) {
                Some(copied) if copied.starts_with('x') => (2, copied),
                _ => (1, register),
            };
            return Ok(Self { lines, address: Some(address), mnemonic: "movk", constant });
        }
        bail!("its modifier may have waited in memory")
    }
}

/// Returns how many of the lines `before` a branch to drop, and what stands in for those and the branch.
fn branch(line: &Line, before: &[Line], addresses: Addresses) -> Result<(usize, Vec<String>)> {
    let (target, register) = line.operands.split_once(", ").context("it has no modifier")?;
    let Modifier { lines, address, mnemonic, constant } = Modifier::at_end_of(before, register)?;

    let is_swapped = target == "x17" || address == Some("x16");
    let (pointer, modifier) = if is_swapped { ("x17", "x16") } else { ("x16", "x17") };
    let mut code = vec![match addresses {
        Addresses::UpperHalf => format!("orr {pointer}, {target}, #{UPPER_HALF:#x}"),
        Addresses::Any => format!("mov {pointer}, {target}"),
    }];
    if let Some(address) = address
        && address != modifier
    {
        code.push(format!("mov {modifier}, {address}"));
    }
    code.push(format!("{mnemonic} {modifier}, {constant}"));
    code.push(format!("{} {pointer}, {modifier}", line.head));
    Ok((lines, code))
}

/// The compiler takes a constant with a signed pointer in it for something to be written at load time.
/// A kernel signs it before it protects anything, and it must then be sealed with the other constants.
fn read_only_if_constant(section: &str, facts: &Facts) -> String {
    let name = section.split(',').next().unwrap_or_default().trim_matches('"');
    if name.starts_with(".data.rel.ro") || facts.constant_sections.contains(name) {
        section.replacen(".data.rel.ro", ".rodata", 1).replacen("\"aw", "\"a", 1)
    } else {
        section.into()
    }
}
