//! The `xomvisor` command as its users meet it, on the host's QEMU.

mod boards;
mod config;
mod hosts;
mod kernel;
mod linux;
mod outputs;
mod repack;
mod servers;
mod stock;

use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::time::Duration;

use tempfile::TempDir;
use xomvisor::qemu::console::Console;
use xomvisor_tests::{assert_matches, built, repository, shell};

const PATIENCE: Duration = Duration::from_secs(180);

/// A folder to work in, whose name needs quoting everywhere. Temporary files go there too.
struct Desk(TempDir);

/// How a command ended.
#[derive(Debug)]
struct Ended {
    status: i32,
    output: String,
    errors: String,
}

impl Desk {
    fn new() -> Self {
        let desk = Self(TempDir::with_prefix("a desk, 'mine' ").unwrap());
        std::fs::create_dir(desk.path("tmp")).unwrap();
        desk
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        std::fs::write(self.path(name), contents).unwrap();
    }

    /// A shell script, with `xomvisor` on its path, `$OUT` for `out/` and `$REPO` for the repository.
    fn command(&self, script: &str) -> Command {
        let path = format!("{}:{}", built("bin").display(), std::env::var("PATH").unwrap());
        let mut shell = xomvisor::host::process::tethered("sh");
        shell.args(["-ec", script]).current_dir(&self.0).env("PATH", path);
        shell.env("OUT", built("")).env("REPO", repository("")).env("TMPDIR", self.path("tmp"));
        shell
    }

    fn attempt(&self, script: &str) -> Ended {
        let mut limited = self.command(r#"exec timeout 1500 sh -ec "$0""#);
        let ended = limited.arg(script).stdin(Stdio::null()).output().unwrap();
        let [output, errors] =
            [ended.stdout, ended.stderr].map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
        Ended { status: ended.status.code().unwrap(), output, errors }
    }

    #[track_caller]
    fn run(&self, script: &str) -> String {
        let ended = self.attempt(script);
        assert_eq!(ended.status, 0, "{script}\n{}\n{}", ended.output, ended.errors);
        ended.output
    }

    /// Asserts that a command fails with one line.
    #[track_caller]
    fn refuses(&self, script: &str, pattern: &str) {
        let ended = self.attempt(script);
        assert_eq!((ended.status, ended.errors.lines().count()), (2, 1), "{script}\n{ended:?}");
        assert_matches(&ended.errors, pattern);
    }

    /// Starts a command that becomes a machine.
    fn boot(&self, script: &str) -> Console {
        let mut console =
            Console::spawn(self.command(&format!("exec {script}")), PATIENCE).unwrap();
        console.omit(regex::Regex::new(xomvisor_tests::TIMESTAMP).unwrap());
        console
    }
}

#[test]
fn every_command_has_help_and_completions() {
    let desk = Desk::new();
    let completions = desk.run("xomvisor completions bash | tee script; bash -n script");
    for command in
        ["run", "kernel build", "pack", "check", "approve", "demo", "doctor", "cc", "number"]
    {
        // Bash's script has a case for each command, which lists its options.
        let case = command.replace(' ', r"__(subcmd__)?");
        assert_matches(&completions, &format!(r"xomvisor__(subcmd__)?{case}\)\s+opts=.*--help"));
        assert_matches(
            &desk.run(&format!("xomvisor {command} --help")),
            &format!("Usage: xomvisor {command}"),
        );
    }
    assert_matches(&completions, "--dry-run");
}

#[test]
fn a_closed_pipe_ends_every_command_quietly() {
    let desk = Desk::new();
    let guest = r#"--kernel "$OUT/test/guest.bin""#;
    for command in
        ["doctor", "completions bash", &format!("run --dry-run {guest}"), &format!("run {guest}")]
    {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let mut shell =
            desk.command(&format!("XOMVISOR_CACHE=$PWD/cache exec timeout 100 xomvisor {command}"));
        let ended = shell.stdin(Stdio::null()).stdout(writer).output().unwrap();
        assert_eq!(
            (ended.status.code(), &*String::from_utf8_lossy(&ended.stderr)),
            (Some(141), ""),
            "{command}"
        );
    }
}

/// QEMU 11.1 warns of `-mon`.
#[test]
fn run_gives_qemu_no_deprecated_option() {
    let desk = Desk::new();
    desk.write("qemu", "#!/bin/sh\necho \"$@\" > arguments; exit 1");
    desk.attempt(
        r#"chmod +x qemu; XOMVISOR_QEMU=./qemu xomvisor run --kernel "$OUT/test/guest.bin""#,
    );
    let arguments = desk.run("cat arguments");
    assert!(arguments.contains(" -monitor ") && !arguments.contains(" -mon "), "{arguments}");
}
