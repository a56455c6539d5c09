//! The hypervisor's verifier, and an audit of pointer authentication, run on files; and its loader, run on a board's tree.

mod a64;
mod admission;
pub mod attestation;
mod audit;
mod binary;
pub mod board;
mod census;
mod exceptions;
mod hazards;
mod instruction;
mod sites;
mod tables;
mod test_hooks;

use xomvisor_abi::descriptor::FIRST_VERSION;
use xomvisor_policy::verify::{self, Rule};

use self::audit::Flaw;

pub use self::tables::AcpiTables;
pub use admission::{Admission, ModuleSettings};
pub use binary::Binary;
pub use census::Census;
pub use exceptions::Exceptions;
pub use hazards::Pointers;

/// What a report calls one of the verifier's rules. It stays the same from release to release.
fn name_of(rule: Rule) -> &'static str {
    match rule {
        Rule::KeyRead => "key-read",
        Rule::KeyWrite => "key-write",
        Rule::SctlrWrite => "sctlr-write",
        Rule::VbarWrite => "vbar-write",
        Rule::DebugWrite => "debug-write",
        Rule::ImplementationDefined => "implementation-defined",
    }
}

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
    examine_with(&Exceptions::default(), binary, wants_audit)
}

/// The same, with another list of what is accepted.
pub fn examine_with(exceptions: &Exceptions, binary: &Binary, wants_audit: bool) -> Report {
    let mut pointers = Pointers::default();
    pointers.add(binary);
    examine_among(&pointers, exceptions, binary, wants_audit)
}

/// The same, for a file that runs with others. `pointers` has those of them all.
pub fn examine_among(
    pointers: &Pointers,
    exceptions: &Exceptions,
    binary: &Binary,
    wants_audit: bool,
) -> Report {
    let audited = wants_audit && binary.has_symbols();
    let mut all = verify(binary);
    if audited {
        all.extend(audit_with(exceptions, binary));
    }
    if wants_audit {
        all.extend(hazards(pointers, exceptions, binary));
    }
    let (accepted, findings) = all.into_iter().partition(|finding| finding.accepted.is_some());
    let mut report = Report { findings, accepted, audited };
    if wants_audit && let Some(finding) = test_hooks::finding(binary) {
        report.findings.push(finding);
    }
    report
}

/// Ordinary C that would fail to authenticate. `pointers` has the file's own, and those of the files that it
/// runs with.
pub fn hazards(pointers: &Pointers, exceptions: &Exceptions, binary: &Binary) -> Vec<Finding> {
    let mut findings = pointers.findings(binary);
    for finding in &mut findings {
        finding.accepted = exceptions.reason(binary, finding.rule, &finding.symbol);
    }
    findings
}

/// What a file's owner should know of, though it does not fail the file.
pub fn warnings(binary: &Binary) -> Vec<Finding> {
    match test_hooks::warning(binary) {
        Some(warning) => vec![warning],
        None => Vec::new(),
    }
}

/// What the hypervisor would refuse.
pub fn verify(binary: &Binary) -> Vec<Finding> {
    let mut findings = Vec::new();
    for code in &binary.code {
        let is_declared = |address| binary.is_declared(address);
        for (address, guarded) in verify::scan(&code.bytes, code.address, is_declared) {
            if let Some(version) = binary.version()
                && !guarded.rule.binds_kernel(version)
            {
                continue;
            }
            let (symbol, offset) = code.locate(address);
            findings.push(Finding {
                symbol: symbol.to_owned(),
                offset,
                rule: name_of(guarded.rule),
                detail: guarded.to_string(),
                accepted: None,
            });
        }
    }
    findings
}

/// What weakens pointer authentication. It needs symbols, to tell where functions start.
pub fn audit(binary: &Binary) -> Vec<Finding> {
    audit_with(&Exceptions::default(), binary)
}

fn audit_with(exceptions: &Exceptions, binary: &Binary) -> Vec<Finding> {
    let mut findings = Vec::new();
    for (code, flaws) in binary.code.iter().zip(audit::flaws(binary)) {
        for (address, flaw) in flaws.into_iter().filter(|(_, flaw)| matters(*flaw, binary)) {
            let (symbol, offset) = code.locate(address);
            let (rule, detail) = flaw.describe();
            let accepted = if binary.is_init_text(address) {
                Some("it is freed before lockdown")
            } else {
                exceptions.reason(binary, rule, symbol).or(older_versions_gap(flaw, binary))
            };
            findings.push(Finding {
                symbol: symbol.to_owned(),
                offset,
                rule,
                detail: detail.into(),
                accepted,
            });
        }
    }
    findings
}

/// Why a flaw is accepted in a kernel of an earlier descriptor version, if it is. Such a kernel has these
/// flaws in so many functions that no list could name them.
fn older_versions_gap(flaw: Flaw, binary: &Binary) -> Option<&'static str> {
    if flaw == Flaw::LoadedSp && binary.version() == Some(FIRST_VERSION) {
        Some("open: a kernel of descriptor version 1 does not check SP. Build it again")
    } else if flaw.is_about_exceptions() && binary.is_older_kernel() {
        Some("open: a kernel of descriptor version 1 or 2 resumes any exception. Build it again")
    } else {
        None
    }
}

/// Whether a flaw counts in this kind of file.
///
/// An ordinary program may use `alloca`, and runs in the lower half. A kernel of the first version does not
/// promise to keep returns out of that half, and a module does not say which version it is for.
fn matters(flaw: Flaw, binary: &Binary) -> bool {
    match flaw {
        Flaw::LoadedSp => binary.is_protected_kernel() || binary.is_module(),
        Flaw::LowReturn => binary.version().is_some_and(|version| version > FIRST_VERSION),
        _ => true,
    }
}
