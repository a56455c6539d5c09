//! The hypervisor's verifier, and an audit of pointer authentication, run on files.

mod audit;
mod binary;

use xomvisor_policy::verify;

pub use binary::Binary;

/// Something that a file should not contain.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Finding {
    /// The symbol that it is in, or else the section or `Image`.
    pub symbol: String,
    /// Its offset from there.
    pub offset: u64,
    /// The name of the rule.
    pub rule: &'static str,
    /// The instruction, or what else is wrong.
    pub detail: String,
    /// Why it is accepted, if it is in `linux/audit-exceptions`.
    pub accepted: Option<&'static str>,
}

/// All that one file has.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Report {
    /// What fails it.
    pub findings: Vec<Finding>,
    /// What `linux/audit-exceptions` excuses.
    pub accepted: Vec<Finding>,
    /// Whether the audit ran.
    pub audited: bool,
}

/// Verifies a file, and audits it if that is wanted and it has symbols.
pub fn examine(binary: &Binary, wants_audit: bool) -> Report {
    let audited = wants_audit && binary.has_symbols();
    let all = [verify(binary), if audited { audit(binary) } else { Vec::new() }].concat();
    let (accepted, findings) = all.into_iter().partition(|finding| finding.accepted.is_some());
    Report { findings, accepted, audited }
}

/// What the hypervisor would refuse.
pub fn verify(binary: &Binary) -> Vec<Finding> {
    let mut findings = Vec::new();
    for code in &binary.code {
        for (address, guarded) in
            verify::scan(&code.bytes, code.address, |address| binary.is_declared(address))
        {
            let (symbol, offset) = code.locate(address);
            findings.push(Finding {
                symbol: symbol.to_owned(),
                offset,
                rule: guarded.rule.name(),
                detail: guarded.to_string(),
                accepted: None,
            });
        }
    }
    findings
}

/// What weakens pointer authentication. It needs symbols, to tell where functions start.
pub fn audit(binary: &Binary) -> Vec<Finding> {
    let mut findings = Vec::new();
    for code in &binary.code {
        for (start, bytes) in code.functions() {
            for (address, flaw) in audit::function(bytes, start, &binary.rodata()) {
                let ((symbol, offset), (rule, detail)) = (code.locate(address), flaw.describe());
                let accepted = exception(rule, symbol).filter(|_| binary.is_protected_kernel());
                findings.push(Finding {
                    symbol: symbol.to_owned(),
                    offset,
                    rule,
                    detail: detail.into(),
                    accepted,
                });
            }
        }
    }
    findings
}

fn exception(rule: &str, symbol: &str) -> Option<&'static str> {
    // Compilers add suffixes such as `.isra.0` to their copies of a function.
    let symbol = symbol.split('.').next()?;
    include_str!("../../../linux/audit-exceptions").lines().find_map(|line| {
        let (name, reason) = line.strip_prefix(rule)?.trim_start().split_once('\t')?;
        name.strip_suffix('*')
            .map_or(name == symbol, |start| symbol.starts_with(start))
            .then(|| reason.trim())
    })
}
