//! Runs QEMU so that it is gone, and the terminal is as it was, however the run ends.

use std::io::{BufRead, BufReader, stdin, stdout};
use std::process::{Child, ChildStderr, Command, ExitStatus, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use rustix::fs::{OFlags, fcntl_getfl, fcntl_setfl};
use rustix::process::{Pid, Signal, kill_process};
use rustix::termios::{OptionalActions, Termios, tcgetattr, tcsetattr};
use signal_hook::consts::{SIGHUP, SIGINT, SIGQUIT, SIGTERM};
use xomvisor_support::remark;

const POLL_INTERVAL: Duration = Duration::from_millis(20);
/// How long QEMU gets to flush its disks before it is killed.
const GRACE: Duration = Duration::from_secs(5);

/// How a run ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    /// QEMU ended.
    Exited(ExitStatus),
    /// This process got a signal.
    Signalled(u8),
}

struct Running {
    child: Child,
    relay: Option<JoinHandle<()>>,
    terminal: Option<Termios>,
    /// QEMU makes its standard streams non-blocking, and they are ours too. These are their flags before that.
    stdin_flags: Option<OFlags>,
    stdout_flags: Option<OFlags>,
}

/// Runs `command`, calling `poll` often and once more at the end.
pub fn run(mut command: Command, mut poll: impl FnMut() -> Result<()>) -> Result<End> {
    let caught = Arc::new(AtomicUsize::new(0));
    for signal in [SIGHUP, SIGINT, SIGQUIT, SIGTERM] {
        signal_hook::flag::register_usize(signal, caught.clone(), signal as usize)?;
    }
    let mut running = Running {
        terminal: tcgetattr(stdin()).ok(),
        stdin_flags: fcntl_getfl(stdin()).ok(),
        stdout_flags: fcntl_getfl(stdout()).ok(),
        child: command.stderr(Stdio::piped()).spawn().context("cannot run QEMU")?,
        relay: None,
    };
    running.relay = running.child.stderr.take().map(|errors| std::thread::spawn(|| relay(errors)));
    loop {
        let status = running.child.try_wait()?;
        poll()?;
        let signal = caught.load(Ordering::Relaxed);
        if signal != 0 {
            return Ok(End::Signalled(signal as u8));
        }
        if let Some(status) = status {
            return Ok(End::Exited(status));
        }
        std::thread::sleep(POLL_INTERVAL);
    }
}

/// Passes QEMU's messages on, but for its report of the signal by which we end it.
fn relay(errors: ChildStderr) {
    let own_signal = format!("terminating on signal {SIGTERM} from pid {}", std::process::id());
    for line in BufReader::new(errors).split(b'\n').map_while(Result::ok) {
        let line = String::from_utf8_lossy(&line);
        if !line.contains(&own_signal) {
            remark(format_args!("{line}"));
        }
    }
}

impl Running {
    fn is_alive(&mut self) -> bool {
        matches!(self.child.try_wait(), Ok(None))
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        if self.is_alive() {
            let _ = kill_process(Pid::from_child(&self.child), Signal::TERM);
            let deadline = Instant::now() + GRACE;
            while self.is_alive() && Instant::now() < deadline {
                std::thread::sleep(POLL_INTERVAL);
            }
            let _ = self.child.kill();
            let _ = self.child.wait();
        }
        if let Some(relay) = self.relay.take() {
            let _ = relay.join();
        }
        if let Some(terminal) = &self.terminal {
            let _ = tcsetattr(stdin(), OptionalActions::Now, terminal);
        }
        if let Some(flags) = self.stdin_flags {
            let _ = fcntl_setfl(stdin(), flags);
        }
        if let Some(flags) = self.stdout_flags {
            let _ = fcntl_setfl(stdout(), flags);
        }
    }
}
