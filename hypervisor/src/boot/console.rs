//! Starting the log.

use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::Relaxed;

use log::LevelFilter;
use xomvisor_guest_loader::console;
use xomvisor_guest_loader::tree::Tree;

use super::mmu;
use crate::drivers::console::{Console, ERROR, PORT, Port};

/// Where the UART's registers start and end.
static PLACE: [AtomicU64; 2] = [const { AtomicU64::new(0) }; 2];

/// Whether an address is the UART's, so that a fault there cannot be reported.
pub fn is_at(address: u64) -> bool {
    (PLACE[0].load(Relaxed)..PLACE[1].load(Relaxed)).contains(&address)
}

fn open(tree: &Tree) -> Option<Port> {
    let found = console::find(tree)?;
    let registers = mmu::map_device(found.registers)?;
    PLACE
        .iter()
        .zip([found.registers.start(), found.registers.end()])
        .for_each(|(it, at)| it.store(at, Relaxed));
    found.enable.into_iter().for_each(|value| registers.write(0, value));
    Some(Port(found.uart, registers))
}

/// Without a UART, the log goes only to memory. The MMU must be on.
pub fn attach(tree: &Tree) {
    open(tree).into_iter().for_each(|port| _ = PORT.call_once(|| port));
    let _ = log::set_logger(&Console);
    log::set_max_level(LevelFilter::Info);
}

/// Reports an error without taking a lock, for when the MMU is off.
pub fn report_early(tree: &Tree, error: &str) {
    if let Some(port) = open(tree) {
        port.write_line(ERROR, &error);
        port.drain();
    }
}
