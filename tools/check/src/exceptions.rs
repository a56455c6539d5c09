//! The findings of the audit that are accepted, each with its reason.

use std::sync::LazyLock;

use anyhow::{Context, Result, bail};
use regex::Regex;

use crate::Binary;

const LIST: &str = include_str!("../../../linux/audit-exceptions");

/// The files that a line is for.
#[derive(Clone, Copy, Debug)]
struct Files {
    kernels: bool,
    modules: bool,
    /// Whether those with signed function pointers are among them.
    with_branches: bool,
    /// Whether those from descriptor version 3 on are among them.
    current: bool,
}

const ALL: Files = Files { kernels: true, modules: true, with_branches: true, current: true };

/// Each heading holds for the lines after it.
const HEADINGS: [(&str, Files); 5] = [
    ("[all]", ALL),
    ("[kernels]", Files { modules: false, ..ALL }),
    ("[modules]", Files { kernels: false, ..ALL }),
    ("[without signed branches]", Files { with_branches: false, ..ALL }),
    ("[older]", Files { current: false, ..ALL }),
];

#[derive(Clone, Debug)]
struct Exception {
    files: Files,
    rule: &'static str,
    functions: Regex,
    reason: &'static str,
}

/// A list of them. The default is `linux/audit-exceptions`.
#[derive(Clone, Debug)]
pub struct Exceptions(Vec<Exception>);

impl Default for Exceptions {
    fn default() -> Self {
        static BUILT_IN: LazyLock<Exceptions> = LazyLock::new(|| {
            Exceptions(Vec::new()).with(LIST).expect("the list is built in, and a test reads it")
        });
        BUILT_IN.clone()
    }
}

impl Exceptions {
    /// Adds those of a list in the form of `linux/audit-exceptions`.
    pub fn with(mut self, list: &'static str) -> Result<Self> {
        let mut files = ALL;
        for (number, line) in (1..).zip(list.lines().map(str::trim)) {
            if let Some((_, named)) = HEADINGS.iter().find(|(heading, _)| *heading == line) {
                files = *named;
            } else if !line.is_empty() && !line.starts_with('#') {
                self.0.push(parse(line, files).with_context(|| format!("line {number}"))?);
            }
        }
        Ok(self)
    }

    /// Why a finding in a kernel or a module is accepted, if it is.
    pub(crate) fn reason(&self, binary: &Binary, rule: &str, symbol: &str) -> Option<&'static str> {
        let is_for_it = |Files { kernels, modules, with_branches, current }| {
            (kernels && binary.is_protected_kernel() || modules && binary.is_module())
                && (with_branches || !binary.has_signed_branches())
                && (current
                    || binary.is_older_kernel()
                    || binary.is_module() && !binary.is_current_module())
        };
        self.matching(rule, symbol).find(|it| is_for_it(it.files)).map(|it| it.reason)
    }

    fn matching(&self, rule: &str, symbol: &str) -> impl Iterator<Item = &Exception> {
        // Compilers add suffixes such as `.isra.0` to their copies of a function.
        let name = symbol.split('.').next().unwrap_or_default();
        self.0.iter().filter(move |it| it.rule == rule && it.functions.is_match(name))
    }
}

fn parse(line: &'static str, files: Files) -> Result<Exception> {
    let first_word = |text: &'static str| text.trim_start().split_once([' ', '\t']);
    let split = || {
        let (rule, rest) = first_word(line)?;
        let (functions, reason) = first_word(rest)?;
        Some((rule, functions, reason))
    };
    let (rule, functions, reason) = match split() {
        Some(parts) if !line.starts_with('[') => parts,
        _ => bail!(
            "`{line}` must be a rule, a function and a reason, or a heading such as [modules]"
        ),
    };
    let is_a_flaw = crate::audit::Flaw::ALL.iter().any(|flaw| flaw.describe().0 == rule);
    if !is_a_flaw && !crate::hazards::RULES.contains(&rule) {
        bail!("`{rule}` is no rule of the audit: use a name that `xomvisor check` prints");
    }
    let pattern = Regex::new(&format!("^({functions})$"));
    let functions = pattern.with_context(|| format!("`{functions}` is no regular expression"))?;
    Ok(Exception { files, rule, functions, reason: reason.trim() })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_entry_codes_exception_does_not_cover_its_handlers() {
        let covers = |rule, symbol| Exceptions::default().matching(rule, symbol).next().is_some();
        for stub in ["el1h_64_sync", "el1t_64_fiq", "el0t_32_irq"] {
            assert!(covers("unsigned-lr", stub) && !covers("signs-loaded", stub), "{stub}");
        }
        for handler in ["el1h_64_sync_handler", "el1_abort", "el0t_64_sync_handler"] {
            assert!(!covers("unsigned-lr", handler), "{handler}");
        }
    }

    #[test]
    fn no_line_excuses_a_fault_that_shows_a_signature_or_runs_under_a_tasks_key() {
        let never = [
            "exposes-signature",
            "uncounted-failure",
            "task-key",
            "open-vector",
            "late-check",
            "falls-through",
        ];
        assert!(Exceptions::default().0.iter().all(|line| !never.contains(&line.rule)));
    }

    #[test]
    fn a_line_that_cannot_be_meant_is_named() {
        let error = |list| format!("{:#}", Exceptions::default().with(list).unwrap_err());
        assert!(error("\nplain-branch f").starts_with("line 2: `plain-branch f` must be a rule"));
        assert!(error("[some other files]").contains("or a heading"));
        assert!(
            error("key-read f the hypervisor would refuse it").contains("no rule of the audit")
        );
        assert!(error("plain-branch f( why").contains("`f(` is no regular expression"));
        assert!(Exceptions::default().with(" # why\r\nplain-branch  f  it is so\r\n").is_ok());
    }
}
