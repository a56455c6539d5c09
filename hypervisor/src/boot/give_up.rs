//! How a boot ends that is refused: the machine powers off, or resets if the command line asks for that.

use core::sync::atomic::{AtomicBool, Ordering};

use xomvisor_guest_loader::command_line;
use xomvisor_guest_loader::tree::Tree;

use crate::drivers::firmware;

static REBOOTS: AtomicBool = AtomicBool::new(false);

/// Reads the choice from the boot loader's tree. No guest has run by then, so it protects nothing either way.
pub fn choose(loaders: &Tree) {
    let root = loaders.root();
    let chosen = root.child("chosen");
    let line = chosen.as_ref().and_then(|chosen| chosen.bytes("bootargs"));
    REBOOTS.store(line.is_some_and(command_line::asks_for_reboot), Ordering::Relaxed);
}

/// Ends the boot.
pub fn now() -> ! {
    if REBOOTS.load(Ordering::Relaxed) { firmware::reset() } else { firmware::power_off() }
}
