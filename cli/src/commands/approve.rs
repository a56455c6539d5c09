//! `xomvisor approve`.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Result, anyhow, ensure};
use xomvisor::approve::{self, Demands, Signer, Target, hex};
use xomvisor::check::{self, Binary, Exceptions, Finding};
use xomvisor::host::{files, remark};
use xomvisor_module_linker::approval::identity;

use super::check::read_exceptions;

/// Approve finished modules for a kernel, in place.
#[derive(clap::Args)]
#[command(
    after_help = "A module that is built against a kernel's tree is approved as it is built, if the tree has the private key.\n\
    One that was not built for the kernel is refused, and the findings of `xomvisor check` are printed as warnings.\n\
    Each line of output gives the value that names the module in revoked-modules."
)]
pub struct Options {
    /// The kernel: its Image, vmlinux or pack, its build tree, or the output of `xomvisor kernel build`.
    #[arg(long, value_name = "PATH")]
    kernel: PathBuf,
    /// An Ed25519 private key, as a PEM file. [default: the build tree's]
    #[arg(long, value_name = "FILE")]
    key: Option<PathBuf>,
    /// A shell command that signs with a key held elsewhere, such as in a token. It reads a message, and writes 64 bytes. --key is then the public key.
    #[arg(long, value_name = "COMMAND")]
    signer: Option<String>,
    /// Refuse a module that has a finding. A kernel with CONFIG_XOMVISOR_MODULE_STRICT always asks for this.
    #[arg(long)]
    strict: bool,
    /// Also accept the findings in this list, as `xomvisor check` does.
    #[arg(long, value_name = "FILE")]
    exceptions: Vec<PathBuf>,
    /// Say nothing of success, and only warn of failure: such a module still loads under "verify".
    #[arg(long, hide = true)]
    while_building: bool,
    /// A .ko that is not compressed.
    #[arg(required = true, value_name = "MODULE")]
    modules: Vec<PathBuf>,
}

pub fn run(options: Options) -> Result<ExitCode> {
    let (target, mut demands) = Target::open_with_demands(&options.kernel)?;
    demands.is_strict |= options.strict;
    let exceptions = read_exceptions(&options.exceptions)?;
    let key_file = options.key.as_ref().or(target.key_file.as_ref());
    let key = match key_file {
        Some(path) => Signer::open(path, options.signer.as_deref()),
        None => {
            Err(anyhow!("an Image has no private key: pass --key, or give --kernel the build tree"))
        }
    };
    let approver = Approver { target, demands, exceptions };
    if options.while_building {
        approver.approve_or_warn(&options.modules, &key);
        Ok(ExitCode::SUCCESS)
    } else {
        Ok(approver.approve_and_report(&options.modules, &key?))
    }
}

/// A kernel, and what a module must be like to be approved for it.
struct Approver {
    target: Target,
    demands: Demands,
    exceptions: Exceptions,
}

impl Approver {
    /// For a kernel's build, which must go on whatever happens here.
    fn approve_or_warn(&self, modules: &[PathBuf], key: &Result<Signer>) {
        for path in modules {
            // The findings are printed even if the key cannot be read.
            let outcome = match (vet(path, &self.demands, &self.exceptions), key) {
                (Ok(file), Ok(key)) => approve(path, &file, key, &self.target),
                (Ok(_), Err(error)) => Err(anyhow!("{error:#}")),
                (Err(error), _) => Err(error),
            };
            if let Err(error) = outcome {
                remark(format_args!("warning: {} is not approved: {error:#}", path.display()));
            }
        }
    }

    fn approve_and_report(&self, modules: &[PathBuf], key: &Signer) -> ExitCode {
        let mut refused = 0;
        for path in modules {
            let vetted = vet(path, &self.demands, &self.exceptions);
            match vetted.and_then(|file| approve(path, &file, key, &self.target)) {
                Ok(name) => {
                    // If the reader has closed the pipe, the other modules must still be approved.
                    let _ = writeln!(std::io::stdout(), "{}: approved as [{name}]", path.display());
                }
                Err(error) => {
                    report_refusal(path, &error);
                    refused += 1;
                }
            }
        }
        if key.public() != self.target.key && refused < modules.len() {
            let public = hex(&key.public());
            remark(format_args!(
                "note: that is not the kernel's own key, so the settings need module-keys = [{public}];"
            ));
        }
        if refused == 0 { ExitCode::SUCCESS } else { crate::TROUBLE.into() }
    }
}

fn report_refusal(path: &Path, error: &anyhow::Error) {
    remark(format_args!("error: cannot approve {}: {error:#}", path.display()));
    if let Some(name) = earlier_approval(path) {
        remark(format_args!(
            "note: {} keeps the approval that it had, as [{name}]",
            path.display()
        ));
    }
}

/// What names a module in a revocation, if it has a sound manifest.
fn earlier_approval(path: &Path) -> Option<String> {
    // A pipe can be read only once.
    if !path.is_file() {
        return None;
    }
    let file = files::read(path).ok()?;
    let head = approve::judge(&file, None).ok()?.ok()?;
    Some(hex(&identity(&head)))
}

/// Reads a module, prints its findings, and returns its bytes if it is fit to be approved.
fn vet(path: &Path, demands: &Demands, exceptions: &Exceptions) -> Result<Vec<u8>> {
    let file = files::read(path)?;
    demands.check(&file)?;
    let binary = Binary::parse(&file)?;
    let report = check::examine_with(exceptions, &binary, true);
    for Finding { symbol, offset, rule, detail, .. } in &report.findings {
        remark(format_args!("warning: {}: {symbol}+{offset:#x}: {rule}: {detail}", path.display()));
    }
    // A module that is all data has nothing to audit.
    let is_stripped = !report.audited && binary.code.iter().any(|code| code.bytes.len() >= 4);
    if is_stripped {
        remark(format_args!(
            "warning: {}: it has no symbols, so it is not audited",
            path.display()
        ));
    }
    if demands.is_strict {
        ensure!(!is_stripped, "approval is strict, and needs the audit: do not strip its symbols");
        ensure!(
            report.findings.is_empty(),
            "it has {} finding(s), and approval is strict: mend them, or give `xomvisor approve` a list with --exceptions",
            report.findings.len()
        );
    }
    Ok(file)
}

/// Returns what names the module in a revocation.
fn approve(path: &Path, old: &[u8], key: &Signer, target: &Target) -> Result<String> {
    let new = approve::approve_by(old, key, target.kernel)?;
    let head = approve::judge(&new, None)?.map_err(|refusal| anyhow!("{refusal}"))?;
    if approve::has_linux_signature(old) && new != old {
        remark(format_args!(
            "note: Linux's own signature on {} no longer fits, and is gone: sign it again",
            path.display()
        ));
    }
    files::rewrite(path, &new)?;
    Ok(hex(&identity(&head)))
}
