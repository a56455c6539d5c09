//! The findings of the audit that are accepted in a kernel.

use std::sync::LazyLock;

use regex::Regex;

const LIST: &str = include_str!("../../../linux/audit-exceptions");

struct Exception {
    rule: &'static str,
    functions: Regex,
    reason: &'static str,
}

fn parse(line: &'static str) -> Option<Exception> {
    let (rule, rest) = line.split_once('\t')?;
    let (functions, reason) = rest.trim_start().split_once('\t')?;
    Some(Exception {
        rule,
        functions: Regex::new(&format!("^({functions})$")).ok()?,
        reason: reason.trim(),
    })
}

/// Why a finding is accepted, if it is.
pub fn reason(rule: &str, symbol: &str) -> Option<&'static str> {
    static ALL: LazyLock<Vec<Exception>> = LazyLock::new(|| {
        let lines = LIST.lines().filter(|line| !line.starts_with('#'));
        lines.map(|line| parse(line).expect("the list is built in, and a test reads it")).collect()
    });
    // Compilers add suffixes such as `.isra.0` to their copies of a function.
    let name = symbol.split('.').next()?;
    ALL.iter().find(|it| it.rule == rule && it.functions.is_match(name)).map(|it| it.reason)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_entry_codes_exception_does_not_cover_its_handlers() {
        for stub in ["el1h_64_sync", "el1t_64_fiq", "el0t_32_irq"] {
            assert!(reason("unsigned-lr", stub).is_some(), "{stub}");
            assert_eq!(reason("signs-loaded", stub), None);
        }
        for handler in ["el1h_64_sync_handler", "el1_abort", "el0t_64_sync_handler"] {
            assert_eq!(reason("unsigned-lr", handler), None, "{handler}");
        }
    }
}
