//! Starting the log.

use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::Relaxed;

use log::LevelFilter;
use xomvisor_guest_loader::machine::Console;

use super::own_map;
use crate::drivers::logger::{ERROR, Line, Logger, PORT};
use crate::drivers::serial_port::SerialPort;

/// Where the UART's registers start and end.
static UART_START: AtomicU64 = AtomicU64::new(0);
static UART_END: AtomicU64 = AtomicU64::new(0);

/// Whether an address is the UART's, so that a fault there cannot be reported.
pub fn is_uart_at(address: u64) -> bool {
    (UART_START.load(Relaxed)..UART_END.load(Relaxed)).contains(&address)
}

fn open(found: Console) -> Option<SerialPort> {
    let registers = own_map::map_device(found.registers)?;
    UART_START.store(found.registers.start(), Relaxed);
    UART_END.store(found.registers.end(), Relaxed);
    if let Some(value) = found.enable {
        registers.write(0, value);
    }
    Some(SerialPort { uart: found.uart, registers })
}

/// Without a UART, the log goes only to memory. The MMU must be on.
pub fn attach(console: Option<Console>) {
    if let Some(port) = console.and_then(open) {
        PORT.call_once(|| port);
    }
    let _ = log::set_logger(&Logger);
    log::set_max_level(LevelFilter::Info);
}

/// Reports an error without taking a lock, for when the MMU is off.
pub fn report_early(console: Option<Console>, error: &str) {
    if let Some(port) = console.and_then(open) {
        port.write_line(&Line::now(ERROR, &error));
        port.drain();
    }
}
