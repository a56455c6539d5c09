//! Running other programs.

use std::ffi::OsStr;
use std::io::{BufRead, BufReader};
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus, Stdio};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::{env, io};

use anyhow::{Context, Result, bail};

use crate::progress::Progress;

/// How many lines of a failed job's output its error quotes.
const QUOTED_LINES: usize = 40;

/// Ways to run a command that turn failure into an error naming it.
pub trait Run {
    /// Runs it with its output shown.
    fn run(&mut self) -> Result<()>;

    /// Runs it and returns its standard output. Its standard error is shown only in an error.
    fn read(&mut self) -> Result<String>;

    /// Runs it behind a progress bar with the time left. Each line for which `is_step` holds is
    /// a step, and `expected` is an estimate of their number.
    fn run_with_progress(&mut self, expected: u64, is_step: fn(&str) -> bool) -> Result<()>;
}

fn cannot_start(command: &Command) -> String {
    format!("cannot run {}", command.get_program().display())
}

/// The last lines of a job's output. If it has an error before those, the lines from that error instead,
/// so that later warnings do not hide it.
fn quote(output: &str) -> String {
    let lines: Vec<_> = output.lines().collect();
    let end = lines.len().saturating_sub(QUOTED_LINES);
    let start = lines[..end].iter().position(|line| line.contains("error: ")).unwrap_or(end);
    lines[start..].iter().take(QUOTED_LINES).copied().collect::<Vec<_>>().join("\n")
}

fn check(command: &Command, status: ExitStatus, output: &str) -> Result<()> {
    if !status.success() {
        let program = command.get_program().display();
        let message = format!("{program} failed ({status})\n{}", quote(output));
        bail!("{}", message.trim_end());
    }
    Ok(())
}

impl Run for Command {
    fn run(&mut self) -> Result<()> {
        let status = self.status().with_context(|| cannot_start(self))?;
        check(self, status, "")
    }

    fn read(&mut self) -> Result<String> {
        let output = self.stdin(Stdio::null()).output().with_context(|| cannot_start(self))?;
        let text = String::from_utf8_lossy(&output.stdout).into_owned();
        check(self, output.status, &(text.clone() + &String::from_utf8_lossy(&output.stderr)))?;
        Ok(text)
    }

    fn run_with_progress(&mut self, expected: u64, is_step: fn(&str) -> bool) -> Result<()> {
        let (reader, writer) = io::pipe()?;
        let child = self.stdin(Stdio::null()).stdout(writer.try_clone()?).stderr(writer).spawn();
        // Drops our ends of the pipe, so that it closes with the child.
        self.stdout(Stdio::null()).stderr(Stdio::null());
        let mut child = child.with_context(|| cannot_start(self))?;

        let mut progress = Progress::start(expected)?;
        let mut remarks = String::new();
        for line in BufReader::new(reader).split(b'\n') {
            let line = String::from_utf8_lossy(&line?).into_owned();
            if is_step(&line) {
                progress.advance();
            } else {
                remarks += &(line + "\n");
            }
        }
        check(self, child.wait()?, &remarks)
    }
}

/// Where a program is, on `PATH` or among the system's.
pub fn find(program: &str) -> Option<PathBuf> {
    let path = env::var_os("PATH").unwrap_or_default();
    let folders = env::split_paths(&path).chain(["/usr/sbin".into(), "/sbin".into()]);
    folders.map(|folder| folder.join(program)).find(|file| file.is_file())
}

/// The path that an environment variable names. An empty one names none.
pub fn path_from(variable: &str) -> Option<PathBuf> {
    env::var_os(variable).filter(|value| !value.is_empty()).map(PathBuf::from)
}

/// A command whose process is sent SIGTERM when the thread that started it ends, however that ends.
pub fn tethered(program: impl AsRef<OsStr>) -> Command {
    let Some(setpriv) = find("setpriv") else { return Command::new(program) };
    let mut command = Command::new(setpriv);
    command.args(["--pdeathsig", "TERM", "--"]).arg(program);
    command
}

/// What [`limit_jobs`] was given, or zero.
static JOBS: AtomicUsize = AtomicUsize::new(0);

/// Sets what [`jobs`] returns from now on.
pub fn limit_jobs(jobs: NonZeroUsize) {
    JOBS.store(jobs.get(), Ordering::Relaxed);
}

/// How many jobs to run at once. By default there is one for each CPU.
pub fn jobs() -> usize {
    match JOBS.load(Ordering::Relaxed) {
        0 => std::thread::available_parallelism().map_or(1, Into::into),
        jobs => jobs,
    }
}

/// Whether this process runs as root.
pub fn is_root() -> bool {
    use std::os::unix::fs::MetadataExt;
    Path::new("/proc/self").metadata().is_ok_and(|own| own.uid() == 0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn warnings_do_not_hide_an_earlier_error() {
        let warnings = "warning\n".repeat(2 * QUOTED_LINES);
        assert!(
            quote(&format!("{warnings}a.c: error: this\n{warnings}")).starts_with("a.c: error")
        );
        assert!(quote(&format!("{warnings}last")).ends_with("warning\nlast"));
    }
}
