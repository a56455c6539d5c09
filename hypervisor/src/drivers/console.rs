//! The log: in memory, and on the UART that the guest also uses.

use core::fmt::{self, Write};

use log::{Level, Log, Metadata, Record};
use spin::mutex::{SpinMutex, SpinMutexGuard};
use xomvisor_policy::journal::Journal;
use xomvisor_policy::uart::{State, Uart};

use crate::arch::cpu;
use crate::arch::mmio::Mmio;

/// How often to look for room before giving a line up. The guest can stop the UART, and must not
/// be able to stop the hypervisor that way.
const PATIENCE: u32 = 100_000;

/// How long another CPU may keep the console before it is taken for dead.
const LINE_SECONDS: u64 = 5;

pub const ERROR: &str = "error: ";

/// A UART, and its registers.
pub struct Port(pub Uart, pub Mmio);

pub static PORT: spin::Once<Port> = spin::Once::new();
/// Its lock also keeps lines apart on the UART.
static JOURNAL: SpinMutex<Journal> = SpinMutex::new(Journal::EMPTY);

impl Port {
    fn wait_until(&self, (bits, value): State) -> fmt::Result {
        let Self(uart, registers) = self;
        let status = || match uart.width {
            1 => registers.read::<u8>(uart.status).into(),
            2 => registers.read::<u16>(uart.status).into(),
            _ => registers.read::<u32>(uart.status),
        };
        (0..PATIENCE).any(|_| status() & bits == value).then_some(()).ok_or(fmt::Error)
    }

    /// There is nowhere to report that the UART is stuck, so this cannot fail.
    pub fn write_line(mut self: &Self, label: &str, text: &dyn fmt::Display) {
        let _ = write!(self, "[xomvisor] {label}{text}\r\n");
    }

    /// Waits until all has been sent.
    pub fn drain(&self) {
        let _ = self.wait_until(self.0.idle);
    }
}

impl Write for &Port {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        let Port(uart, registers) = self;
        for byte in text.bytes() {
            self.wait_until(uart.ready)?;
            match uart.width {
                1 => registers.write(uart.data, byte),
                2 => registers.write(uart.data, u16::from(byte)),
                _ => registers.write(uart.data, u32::from(byte)),
            }
        }
        Ok(())
    }
}

/// The log so far.
pub fn journal() -> SpinMutexGuard<'static, Journal> {
    let start = cpu::seconds();
    loop {
        match JOURNAL.try_lock() {
            Some(guard) => return guard,
            None if cpu::seconds().wrapping_sub(start) > LINE_SECONDS => seize(),
            None => core::hint::spin_loop(),
        }
    }
}

/// The logger. It needs the MMU on, or its lock may not work.
pub struct Console;

impl Log for Console {
    fn enabled(&self, _: &Metadata) -> bool {
        true
    }

    fn log(&self, record: &Record) {
        let label = match (record.target(), record.level()) {
            ("violation", _) => "violation: ",
            (_, Level::Error) => ERROR,
            (_, Level::Warn) => "warning: ",
            _ => "",
        };
        let mut journal = journal();
        let _ = writeln!(journal, "[xomvisor] {label}{}", record.args());
        // Last, since this is where a CPU may stay until the lock is seized.
        PORT.get().into_iter().for_each(|port| port.write_line(label, record.args()));
    }

    fn flush(&self) {
        let _turn = journal();
        PORT.get().into_iter().for_each(Port::drain);
    }
}

/// Frees the console for a last message, whoever holds it.
pub fn seize() {
    // SAFETY: the holder has stopped, or waits for the UART and has finished with the journal.
    unsafe { JOURNAL.force_unlock() };
}
