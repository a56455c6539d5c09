//! Starting the log.

use log::LevelFilter;
use xomvisor_guest_loader::console;
use xomvisor_guest_loader::tree::Tree;

use super::mmu;
use crate::drivers::console::{Console, ERROR, PORT, Port};

fn open(tree: &Tree) -> Option<Port> {
    let found = console::find(tree)?;
    let registers = mmu::map_device(found.registers)?;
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
