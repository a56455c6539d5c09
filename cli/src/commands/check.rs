//! `xomvisor check`.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result};
use serde_json::{Value, json};
use xomvisor::check::board::{Board, Cpus};
use xomvisor::check::{
    self, AcpiTables, Admission, Binary, Exceptions, Finding, ModuleSettings, Pointers, Report,
};
use xomvisor::config_file::ConfigFile;
use xomvisor::host::{files, packages, remark};
use xomvisor::kernel_file;
use xomvisor_guest_loader::config::Config;

use super::board;

/// The version of the JSON report.
const REPORT_VERSION: u32 = 1;
/// The exit status when a file has a finding, or a board would not boot.
const FAILED: u8 = 1;

/// Run the hypervisor's verifier on kernels and modules, and audit their pointer authentication; or say
/// whether a board would boot.
#[derive(clap::Args)]
#[command(
    after_help = "A module that follows a protected kernel is also judged as that kernel would judge its approval.\n\
    Exit status: 0 if every file passes, 1 if there is a finding or a board would not boot, 2 if a file could not be checked."
)]
pub struct Options {
    /// An Image, Image.gz, EFI zboot vmlinuz, vmlinux or pack; a .ko, which may be compressed; a board's .dtb; or a folder of ACPI tables.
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
    /// The settings to judge approval and boards by, as for `xomvisor run`. [default: a pack's own]
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
}

pub fn run(options: Options) -> Result<ExitCode> {
    let mut checker = Checker::new(&options)?;
    let mut status = 0;
    let mut reports = Vec::new();
    let mut text = String::new();
    // Every file is read before any is judged, since a module may store what the kernel calls.
    let inputs: Vec<_> = options.files.iter().map(|path| checker.read(path)).collect();
    for (path, input) in options.files.iter().zip(inputs) {
        let name = path.display().to_string();
        match input.map(|input| checker.judge(input, &name)) {
            Ok(verdict) => {
                if !verdict.passes {
                    status = status.max(FAILED);
                }
                text += &verdict.lines;
                reports.push(verdict.json);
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

/// What there is to say of one file, in both forms.
struct Verdict {
    passes: bool,
    lines: String,
    json: Value,
}

impl Verdict {
    fn on_board(name: &str, found: &Board, cpus: &Cpus) -> Self {
        Self {
            passes: found.refusal.is_none(),
            lines: board::as_lines(name, found, cpus),
            json: json!({ "file": name, "board": board::as_json(found, cpus) }),
        }
    }
}

/// A file that has been read.
enum Input {
    Board(Verdict),
    Binary {
        binary: Box<Binary>,
        /// Why its kernel would not load it, if it is such a module.
        refusal: Option<Finding>,
        /// Which of [`Checker::systems`] it belongs to.
        system: usize,
    },
}

struct Checker<'a> {
    options: &'a Options,
    exceptions: Exceptions,
    /// What `--config` says of a board.
    config: Option<Config>,
    /// What it says of modules.
    settings: ModuleSettings,
    /// What the last protected kernel so far asks of a module.
    admission: Admission,
    /// The pointers of the files before the first kernel, and then of each kernel with the modules after it.
    systems: Vec<Pointers>,
}

impl<'a> Checker<'a> {
    fn new(options: &'a Options) -> Result<Self> {
        let exceptions = read_exceptions(&options.exceptions)?;
        let (config, settings) = match &options.config {
            Some(path) => {
                packages::ensure(&[packages::TREES])?;
                let (config, settings) = read_settings(&ConfigFile::open(path)?)?;
                (Some(config), settings)
            }
            None => (None, ModuleSettings::default()),
        };
        let (admission, systems) = (Admission::default(), vec![Pointers::default()]);
        Ok(Self { options, exceptions, config, settings, admission, systems })
    }

    fn read(&mut self, path: &Path) -> Result<Input> {
        let name = path.display().to_string();
        if path.is_dir() {
            let tables = AcpiTables::read(path).with_context(|| format!("cannot check {name}"))?;
            let found = check::board::examine_tables(&tables, self.config.as_ref());
            return Ok(Input::Board(Verdict::on_board(&name, &found, &Cpus::unnamed())));
        }
        // A pipe can be read only once.
        let file = files::read(path)?;
        let input = if check::board::is_tree(&file) {
            self.check_board(&file, &name).map(Input::Board)
        } else {
            self.read_binary(file, path)
        };
        input.with_context(|| format!("cannot check {name}"))
    }

    fn check_board(&self, file: &[u8], name: &str) -> Result<Verdict> {
        let found = check::board::examine(file, self.config.as_ref())?;
        Ok(Verdict::on_board(name, &found, &Cpus::read(file)?))
    }

    fn read_binary(&mut self, file: Vec<u8>, path: &Path) -> Result<Input> {
        let (file, packed) = kernel_file::unwrap(file)?;
        let binary = Box::new(Binary::of_file(path, &file)?);
        let mut settings = self.settings.clone();
        if let Some(packed) = packed
            && !packed.tree.is_empty()
            && self.config.is_none()
        {
            packages::ensure(&[packages::TREES])?;
            (_, settings) = read_settings(&ConfigFile::from_bytes(path, packed.tree)?)?;
        }
        let mut refusal = None;
        if let Some(asked) = Admission::of(&binary, &settings)? {
            self.admission = asked;
            self.systems.push(Pointers::default());
        } else if binary.is_module() {
            refusal = self.admission.refusal(&file)?;
        }
        let system = self.systems.len() - 1;
        self.systems[system].add(&binary);
        Ok(Input::Binary { binary, refusal, system })
    }

    fn judge(&self, input: Input, name: &str) -> Verdict {
        let (binary, refusal, pointers) = match input {
            Input::Board(verdict) => return verdict,
            Input::Binary { binary, refusal, system } => (binary, refusal, &self.systems[system]),
        };
        let wants_audit = !self.options.no_audit;
        let mut report = check::examine_among(pointers, &self.exceptions, &binary, wants_audit);
        report.findings.extend(refusal);
        let warnings = if wants_audit { check::warnings(&binary) } else { Vec::new() };
        Verdict {
            passes: report.findings.is_empty(),
            lines: as_lines(name, &report, &warnings, self.options),
            json: json!({
                "file": name,
                "audited": report.audited,
                "findings": as_json(&report.findings),
                "accepted": as_json(&report.accepted),
                "warnings": as_json(&warnings),
            }),
        }
    }
}

/// The built-in list of accepted findings, with those in the user's files.
pub fn read_exceptions(lists: &[PathBuf]) -> Result<Exceptions> {
    let mut exceptions = Exceptions::default();
    for path in lists {
        let list = files::decode_text(&files::read_at_most(path, files::MAX_SETTINGS_SIZE)?).leak();
        exceptions = exceptions.with(list).with_context(|| path.display().to_string())?;
    }
    Ok(exceptions)
}

fn read_settings(file: &ConfigFile) -> Result<(Config, ModuleSettings)> {
    file.settings(|config, wishes| (config.clone(), ModuleSettings::new(config, wishes)))
}

fn as_lines(name: &str, report: &Report, warnings: &[Finding], options: &Options) -> String {
    let line = |Finding { symbol, offset, rule, detail, accepted }: &Finding| {
        let detail = accepted.map_or(detail.clone(), |reason| format!("accepted: {reason}"));
        format!("{name}: {symbol}+{offset:#x}: {rule}: {detail}\n")
    };
    let mut text = String::new();
    if options.accepted {
        text.extend(report.accepted.iter().map(line));
    }
    text.extend(report.findings.iter().map(line));
    for Finding { rule, detail, .. } in warnings {
        text += &format!("{name}: warning: {rule}: {detail}\n");
    }
    if report.findings.is_empty() {
        let note = if report.audited || options.no_audit {
            ""
        } else {
            " (not audited: it has no symbols, so check its vmlinux)"
        };
        text += &format!("{name}: ok{note}\n");
    }
    text
}

fn as_json(findings: &[Finding]) -> Value {
    let one = |Finding { symbol, offset, rule, detail, accepted }: &Finding| {
        json!({
            "symbol": symbol,
            "offset": offset,
            "rule": rule,
            "detail": detail,
            "reason": accepted,
        })
    };
    findings.iter().map(one).collect()
}
