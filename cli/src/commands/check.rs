//! `xomvisor check`.

use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use serde_json::json;
use xomvisor::check::{self, Finding};

/// The version of the JSON report.
const REPORT_VERSION: u32 = 1;

/// Run the hypervisor's verifier on kernels and modules.
#[derive(clap::Args)]
#[command(
    after_help = "Exit status: 0 if every file passes, 1 if there is a finding, 2 if a file could not be checked."
)]
pub struct Options {
    /// An Image, a vmlinux or a .ko.
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    /// Print one JSON object instead of lines.
    #[arg(long)]
    json: bool,
}

pub fn run(options: Options) -> Result<ExitCode> {
    let (mut status, mut reports, mut text) = (0, Vec::new(), String::new());
    for path in &options.files {
        let name = path.display().to_string();
        match check::file(path) {
            Ok(findings) => {
                status = status.max(u8::from(!findings.is_empty()));
                text += &as_lines(&name, &findings);
                reports.push(json!({ "file": name, "findings": findings.iter().map(as_json).collect::<Vec<_>>() }));
            }
            Err(error) => {
                status = crate::TROUBLE;
                eprintln!("error: {error:#}");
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

fn as_lines(name: &str, findings: &[Finding]) -> String {
    let line = |Finding { symbol, offset, rule, detail }: &Finding| {
        format!("{name}: {symbol}+{offset:#x}: {rule}: {detail}\n")
    };
    if findings.is_empty() { format!("{name}: ok\n") } else { findings.iter().map(line).collect() }
}

fn as_json(Finding { symbol, offset, rule, detail }: &Finding) -> serde_json::Value {
    json!({ "symbol": symbol, "offset": offset, "rule": rule, "detail": detail })
}
