//! The log, on the PL011 that the guest also uses.

use core::fmt::{self, Write};

use log::{Level, LevelFilter, Log, Metadata, Record};
use spin::Once;
use spin::mutex::{SpinMutex, SpinMutexGuard};
use tock_registers::fields::Field;
use tock_registers::interfaces::{Readable, Writeable};
use tock_registers::registers::{ReadOnly, WriteOnly};
use tock_registers::{register_bitfields, register_structs};
use xomvisor_memory::{Own, Region};

use crate::arch::{cpu, layout, mmu};

/// How often to look for room before giving a line up. The guest can stop the UART, and must not
/// be able to stop the hypervisor that way.
const PATIENCE: u32 = 100_000;

/// How long another CPU may keep the console before it is taken for dead.
const LINE_SECONDS: u64 = 5;

const ERROR: &str = "error: ";

register_bitfields![u32, Flags [BUSY 3, TXFF 5]];

register_structs! {
    Pl011 {
        (0x00 => data: WriteOnly<u32>),
        (0x04 => _unused),
        (0x18 => flags: ReadOnly<u32, Flags::Register>),
        (0x1c => @END),
    }
}

/// The address of the registers.
struct Uart(u64);

static UART: Once<SpinMutex<Uart>> = Once::new();

impl Uart {
    /// The PL011 at `registers`, which firmware has set up.
    fn map(registers: Region) -> Option<Self> {
        let usable = registers.start().is_multiple_of(4)
            && registers.size() >= size_of::<Pl011>() as u64
            && !registers.overlaps(layout::image());
        (usable && mmu::map(registers, Own::Device).is_ok()).then_some(Self(registers.start()))
    }

    fn registers(&self) -> &Pl011 {
        // SAFETY: `map` checked the alignment and mapped the device.
        unsafe { &*(self.0 as *const Pl011) }
    }

    fn wait_until_clear(&self, flag: Field<u32, Flags::Register>) -> fmt::Result {
        let cleared = (0..PATIENCE).any(|_| !self.registers().flags.is_set(flag));
        if cleared { Ok(()) } else { Err(fmt::Error) }
    }

    /// There is nowhere to report that the console is stuck, so this cannot fail.
    fn write_line(&mut self, label: &str, text: &dyn fmt::Display) {
        let _ = write!(self, "[xomvisor] {label}{text}\r\n");
    }
}

impl Write for Uart {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        for byte in text.bytes() {
            self.wait_until_clear(Flags::TXFF)?;
            self.registers().data.set(byte.into());
        }
        Ok(())
    }
}

fn take(uart: &SpinMutex<Uart>) -> SpinMutexGuard<'_, Uart> {
    let start = cpu::seconds();
    loop {
        match uart.try_lock() {
            Some(guard) => return guard,
            None if cpu::seconds().wrapping_sub(start) > LINE_SECONDS => seize(),
            None => core::hint::spin_loop(),
        }
    }
}

struct Console;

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
        if let Some(uart) = UART.get() {
            take(uart).write_line(label, record.args());
        }
    }

    fn flush(&self) {
        let _ = UART.get().map(|uart| take(uart).wait_until_clear(Flags::BUSY));
    }
}

/// Starts logging. The MMU must be on, or the log's locks may not work.
pub fn attach(registers: Region) {
    if let Some(uart) = Uart::map(registers) {
        UART.call_once(|| SpinMutex::new(uart));
        let _ = log::set_logger(&Console);
        log::set_max_level(LevelFilter::Info);
    }
}

/// Reports an error without taking a lock, for when the MMU is off.
pub fn report_early(registers: Region, error: &str) {
    if let Some(mut uart) = Uart::map(registers) {
        uart.write_line(ERROR, &error);
        let _ = uart.wait_until_clear(Flags::BUSY);
    }
}

/// Frees the console for a last message, whoever holds it.
pub fn seize() {
    if let Some(uart) = UART.get() {
        // SAFETY: the lock guards no memory, only the order of characters.
        unsafe { uart.force_unlock() };
    }
}
