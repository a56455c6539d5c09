//! The log: in memory, and on the serial port if there is one.

use core::fmt::Write;

use log::{Level, Log, Metadata, Record};
use spin::mutex::{SpinMutex, SpinMutexGuard};
use xomvisor_console::journal::Journal;

use super::serial_port::SerialPort;
use crate::arch::cpu;

/// How long another CPU may keep the log before it is taken for dead.
const LINE_SECONDS: u64 = 5;

/// The label of a line that reports an error.
pub const ERROR: &str = "error: ";

pub static PORT: spin::Once<SerialPort> = spin::Once::new();
/// Its lock also keeps lines apart on the port.
static JOURNAL: SpinMutex<Journal> = SpinMutex::new(Journal::EMPTY);

/// The log so far.
pub fn journal() -> SpinMutexGuard<'static, Journal> {
    let start = cpu::seconds();
    loop {
        if let Some(journal) = JOURNAL.try_lock() {
            return journal;
        }
        if cpu::seconds().wrapping_sub(start) > LINE_SECONDS {
            seize();
        }
        core::hint::spin_loop();
    }
}

/// It needs the MMU on, or its lock may not work.
pub struct Logger;

impl Log for Logger {
    fn enabled(&self, _: &Metadata) -> bool {
        true
    }

    fn log(&self, record: &Record) {
        let label = match record.level() {
            _ if record.target() == "violation" => "violation: ",
            Level::Error => ERROR,
            Level::Warn => "warning: ",
            _ => "",
        };
        let mut journal = journal();
        let _ = writeln!(journal, "[xomvisor] {label}{}", record.args());
        // Last, since this is where a CPU may stay until the lock is seized.
        if let Some(port) = PORT.get() {
            port.write_line(label, record.args());
        }
    }

    fn flush(&self) {
        let _turn = journal();
        if let Some(port) = PORT.get() {
            port.drain();
        }
    }
}

/// Frees the log for a last message, whoever holds it.
pub fn seize() {
    // SAFETY: the holder has stopped, or waits for the UART and has finished with the journal.
    unsafe { JOURNAL.force_unlock() };
}
