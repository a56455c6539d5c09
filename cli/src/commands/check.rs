//! `xomvisor check`.

use std::fs::File;
use std::io::{Read, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result};
use serde_json::{Value, json};
use xomvisor::check::{self, Admission, Binary, Exceptions, Finding, ModuleSettings, Report};
use xomvisor::config_file::ConfigFile;
use xomvisor::host::{files, packages, remark};
use xomvisor_guest_loader::config::Config;

use super::board;

/// The version of the JSON report.
const REPORT_VERSION: u32 = 1;

/// Run the hypervisor's verifier on kernels and modules, and audit their pointer authentication; or say
/// whether a board would boot.
#[derive(clap::Args)]
#[command(
    after_help = "A module that follows a protected kernel is also judged as that kernel would judge its approval.\n\
    Exit status: 0 if every file passes, 1 if there is a finding or a board would not boot, 2 if a file could not be checked."
)]
pub struct Options {
    /// An Image, Image.gz, EFI zboot vmlinuz, vmlinux or .ko, or a board's .dtb.
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    /// Print one JSON object instead of lines.
    #[arg(long)]
    json: bool,
    /// Report only what the hypervisor would refuse.
    #[arg(long)]
    no_audit: bool,
    /// Also list the findings that are accepted, with the reasons.
    #[arg(long)]
    accepted: bool,
    /// Also accept the findings in this list, whose lines are a rule, a function and a reason.
    #[arg(long, value_name = "FILE")]
    exceptions: Vec<PathBuf>,
    /// The settings to judge approval and boards by, as for `xomvisor run`.
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
}

pub fn run(options: Options) -> Result<ExitCode> {
    let exceptions = options.exceptions.iter().try_fold(Exceptions::default(), |known, path| {
        known.with(files::read_text(path)?.leak()).with_context(|| path.display().to_string())
    })?;
    let (config, settings) = options.config.as_deref().map(read_settings).transpose()?.unzip();
    let settings = settings.unwrap_or_default();
    let mut admission = Admission::default();
    let mut examine = |path: &Path, name: &str| {
        let failed = || format!("cannot check {name}");
        if is_tree(path) {
            let found =
                check::board::examine(&files::read(path)?, config.as_ref()).with_context(failed)?;
            let json = json!({ "file": name, "board": board::as_json(&found) });
            return Ok((found.refusal.is_none(), board::as_lines(name, &found), json));
        }
        let binary = Binary::open(path)?;
        let mut report = check::examine_with(&exceptions, &binary, !options.no_audit);
        if let Some(asked) = Admission::of(&binary, &settings).with_context(failed)? {
            admission = asked;
        } else if binary.is_module() {
            report.findings.extend(admission.refusal(&files::read(path)?).with_context(failed)?);
        }
        let warnings = if options.no_audit { Vec::new() } else { check::warnings(&binary) };
        let lines = as_lines(name, &report, &warnings, &options);
        let [findings, accepted, warnings] = [&report.findings, &report.accepted, &warnings]
            .map(|list| list.iter().map(as_json).collect::<Value>());
        let json = json!({ "file": name, "audited": report.audited, "findings": findings, "accepted": accepted, "warnings": warnings });
        anyhow::Ok((report.findings.is_empty(), lines, json))
    };
    let (mut status, mut reports, mut text) = (0, Vec::new(), String::new());
    for path in &options.files {
        let name = path.display().to_string();
        match examine(path, &name) {
            Ok((passes, lines, json)) => {
                status = status.max(u8::from(!passes));
                text += &lines;
                reports.push(json);
            }
            Err(error) => {
                status = crate::TROUBLE;
                remark(format_args!("error: {error:#}"));
                reports.push(json!({ "file": name, "error": format!("{error:#}") }));
            }
        }
    }
    if options.json {
        text = format!("{:#}\n", json!({ "version": REPORT_VERSION, "files": reports }));
    }
    // A reader that has seen enough, such as `head`, does not change the verdict.
    let _ = std::io::stdout().write_all(text.as_bytes());
    Ok(status.into())
}

/// Only a plain file is looked at, since a pipe can be read only once.
fn is_tree(path: &Path) -> bool {
    let mut start = [0; 4];
    let mut read = || File::open(path)?.read_exact(&mut start);
    path.is_file() && read().is_ok() && check::board::is_tree(&start)
}

fn read_settings(path: &Path) -> Result<(Config, ModuleSettings)> {
    packages::ensure(&[packages::TREES])?;
    ConfigFile::open(path)?
        .settings(|config, wishes| (config.clone(), ModuleSettings::new(config, wishes)))
}

fn as_lines(name: &str, report: &Report, warnings: &[Finding], options: &Options) -> String {
    let line = |Finding { symbol, offset, rule, detail, accepted }: &Finding| {
        let detail = accepted.map_or(detail.clone(), |reason| format!("accepted: {reason}"));
        format!("{name}: {symbol}+{offset:#x}: {rule}: {detail}\n")
    };
    let listed =
        report.accepted.iter().filter(|_| options.accepted).chain(&report.findings).map(line);
    let note = if report.audited || options.no_audit {
        ""
    } else {
        " (not audited: it has no symbols, so check its vmlinux)"
    };
    let warnings = warnings
        .iter()
        .map(|Finding { rule, detail, .. }| format!("{name}: warning: {rule}: {detail}\n"));
    listed
        .chain(warnings)
        .chain(report.findings.is_empty().then(|| format!("{name}: ok{note}\n")))
        .collect()
}

fn as_json(Finding { symbol, offset, rule, detail, accepted }: &Finding) -> Value {
    json!({ "symbol": symbol, "offset": offset, "rule": rule, "detail": detail, "reason": accepted })
}
