//! Finishes, in the assembly, what `ir` has begun for indirect branches.
//!
//! The compiler has made each of them authenticate. Here its target and its modifier move to x16 and
//! x17, which an exception's signature covers, and the target is confined as a return address is.

use anyhow::{Context, Result, bail, ensure};

use crate::ir::{Facts, X16_IS_FREE};
use crate::line::{self, Line, OWN, UPPER_HALF};
use crate::options::Addresses;

/// Is in the `.comment` section of whatever has been through here, and tells an audit what to expect.
pub const MARK: &str = "xomvisor: every indirect branch authenticates";

const ENABLE_PAUTH: &str = "\t.arch_extension pauth\n";

/// Rewrites one translation unit.
pub fn confine(assembly: &str, facts: &Facts, addresses: Addresses) -> Result<String> {
    let lines = line::parse(assembly);
    let mut out: Vec<String> = vec![ENABLE_PAUTH.into()];
    for (index, line) in lines.iter().enumerate() {
        let is_untyped = line.is_instruction()
            && ["blraaz", "braaz", "paciza"].contains(&line.head)
            || line.directive(".xword").is_some_and(|value| value.ends_with("@AUTH(ia,0)"));
        ensure!(!is_untyped, "`{}` uses a function pointer that has no type", line.text.trim());

        if line.text.ends_with(X16_IS_FREE) {
            ensure!(is_x16_free_at_goto(&lines, index), "x16 may be in use at a computed goto");
        }

        if line.is_instruction() && ["blraa", "braa"].contains(&line.head) {
            let (replaced, code) = branch(line, &lines[..index], addresses)
                .with_context(|| format!("cannot confine `{} {}`", line.head, line.operands))?;
            out.truncate(out.len() - replaced);
            out.push(code.iter().map(|text| format!("\t{text} {OWN}\n")).collect());
        } else if let Some(section) =
            line.directive(".section").filter(|_| addresses == Addresses::UpperHalf)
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

/// Whether the code from `start` leaves x16 alone until its goto, if the compiler has kept that indirect.
fn is_x16_free_at_goto(lines: &[Line], start: usize) -> bool {
    let (mut index, mut is_free) = (Some(start), true);
    // The count ends a loop of branches.
    for _ in lines {
        let Some((at, line)) = index.and_then(|at| Some((at, lines.get(at)?))) else { break };
        is_free &= !line.words().any(|word| ["x16", "w16"].contains(&word));
        index = match line.head {
            "braa" => return is_free,
            "b" => lines.iter().position(|it| it.label() == Some(line.operands)),
            "bl" | "blraa" | "br" | "ret" | "retab" | "cbz" | "cbnz" | "tbz" | "tbnz" => None,
            head => (!head.starts_with("b.")).then_some(at + 1),
        };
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

/// What stands in for a branch, and for how many of the lines `before` it, which make its modifier.
fn branch(line: &Line, before: &[Line], addresses: Addresses) -> Result<(usize, Vec<String>)> {
    let (target, modifier) = line.operands.split_once(", ").context("it has no modifier")?;
    let mut earlier = before.iter().rev();
    let (last, last_but_one) = (earlier.next(), earlier.next());
    let number = sources(last, "mov", modifier).and_then(|it| it.strip_prefix('#'));

    let (replaced, address, finish) = match (number, sources(last, "movk", modifier)) {
        (Some(number), _) => (1, None, ("mov", format!("#{number}"))),
        (None, Some(constant)) if constant.ends_with(", lsl #48") => {
            let address = sources(last_but_one, "mov", modifier).filter(|it| it.starts_with('x'));
            let replaced = if address.is_some() { 2 } else { 1 };
            (replaced, address.or(Some(modifier)), ("movk", constant.into()))
        }
        _ => bail!("its modifier may have waited in memory"),
    };

    let is_swapped = target == "x17" || address == Some("x16");
    let (pointer, modifier) = if is_swapped { ("x17", "x16") } else { ("x16", "x17") };
    let mut code = vec![match addresses {
        Addresses::UpperHalf => format!("orr {pointer}, {target}, #{UPPER_HALF:#x}"),
        Addresses::Any => format!("mov {pointer}, {target}"),
    }];
    code.extend(address.filter(|it| *it != modifier).map(|it| format!("mov {modifier}, {it}")));
    code.push(format!("{} {modifier}, {}", finish.0, finish.1));
    code.push(format!("{} {pointer}, {modifier}", line.head));
    Ok((replaced, code))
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
