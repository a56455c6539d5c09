//! Running a machine on the user's terminal, and telling how it ended.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::process::Stdio;

use anyhow::{Result, bail};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use tempfile::TempDir;
use xomvisor_support::files;

use crate::job::Job;
use crate::supervisor::{self, End};
use crate::{Machine, option};

/// A machine that is ready to boot, with the files that were made for it.
pub struct Launch {
    pub(crate) machine: Machine,
    job: Option<Job>,
    pub(crate) folder: TempDir,
}

/// How a boot ended.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// The guest or the user turned the machine off.
    PoweredOff,
    /// The hypervisor refused or halted the guest.
    Stopped,
    /// This process got a signal.
    Signalled(u8),
    /// The command ended with this status.
    Status(u8),
    /// The machine stopped before the command ended. This is all that its console showed.
    NoStatus(String),
}

impl Launch {
    /// Takes a machine whose files are in `folder`. With a `command`, its guest runs that in place of a shell.
    pub(crate) fn new(mut machine: Machine, folder: TempDir, command: &[OsString]) -> Result<Self> {
        let mut job = None;
        if !command.is_empty() {
            job = Some(Job::attach(&mut machine, command, folder.path())?);
            // A panic must end the run. The user's own arguments come later, and win.
            machine.append.insert_str(0, "panic=-1 ");
            machine.add(["-no-reboot"]);
        }
        // This fails now if the files do not fit in RAM.
        machine.modules()?;
        Ok(Self { machine, job, folder })
    }

    /// The command that boots it, for a shell. Its files stay.
    pub fn into_command_line(mut self) -> Result<Vec<u8>> {
        let mut words = vec![OsString::from(&self.machine.qemu)];
        words.extend(self.machine.arguments()?);
        let line = shlex::bytes::try_join(words.iter().map(|word| word.as_bytes()))?;
        self.folder.disable_cleanup(true);
        Ok(line)
    }

    /// Runs it to its end.
    pub fn boot(self) -> Result<Outcome> {
        let Self { mut machine, mut job, folder } = self;
        let log = folder.path().join("console");
        let backend = if job.is_some() { "file,path=" } else { "stdio,signal=off,logfile=" };
        let mut console = option(backend, &log);
        console.push(",id=console,mux=on");
        machine.add(["-chardev".into(), console]);
        machine.add(["-serial", "chardev:console", "-monitor", "chardev:console"]);
        let mut command = machine.command()?;
        if job.is_some() {
            command.stdin(Stdio::null()).stdout(Stdio::null());
        }
        let keep_up = || match &mut job {
            Some(job) => job.relay(),
            None => check_reader(),
        };
        match supervisor::run(command, keep_up)? {
            End::Signalled(signal) => return Ok(Outcome::Signalled(signal)),
            End::Exited(status) if !status.success() => bail!("QEMU failed ({status})"),
            End::Exited(_) => {}
        }

        let console = String::from_utf8_lossy(&files::read(&log)?).into_owned();
        if let Some(job) = job {
            return Ok(match job.status() {
                Some(status) => Outcome::Status(status),
                None => Outcome::NoStatus(console),
            });
        }
        let last_line = console.lines().last().unwrap_or_default();
        if last_line.contains("[xomvisor] error: ") {
            Ok(Outcome::Stopped)
        } else {
            Ok(Outcome::PoweredOff)
        }
    }
}

/// Fails if our output is a pipe that its reader has closed. QEMU would go on writing to it regardless.
fn check_reader() -> Result<()> {
    let output = std::io::stdout();
    let mut watched = [PollFd::new(&output, PollFlags::empty())];
    // A signal may interrupt it, and the next call looks again.
    let _ = poll(&mut watched, Some(&Timespec::default()));
    if watched[0].revents().contains(PollFlags::ERR) {
        return Err(std::io::Error::from(std::io::ErrorKind::BrokenPipe).into());
    }
    Ok(())
}
