//! The hypervisor's verifier, run on files.

mod binary;

use std::path::Path;

use anyhow::Result;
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
}

/// Checks an Image, a vmlinux or a module.
pub fn file(path: &Path) -> Result<Vec<Finding>> {
    Ok(findings(&Binary::open(path)?))
}

/// Checks what has been read.
pub fn findings(binary: &Binary) -> Vec<Finding> {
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
            });
        }
    }
    findings
}
