//! An ITS, which turns a device's message into an interrupt. It takes commands from the hypervisor alone.

use core::sync::atomic::{AtomicU64, Ordering};

use aarch64_cpu::asm::barrier::{SY, dsb};
use xomvisor_policy::its_registers::{COMMAND_SIZE, CREADR, CTLR, CWRITER, ENABLED, STALLED};

use crate::arch::mmio::{self, Mmio};

/// One that boot has turned on.
#[derive(Clone, Copy)]
pub struct Its {
    /// Its control frame.
    pub registers: Mmio,
    pub queue: &'static [AtomicU64],
}

impl Its {
    /// A reset turns it off.
    pub fn is_on(&self) -> bool {
        u64::from(self.registers.read::<u32>(CTLR)) & ENABLED != 0
    }

    /// Issues one command, and says whether the ITS has finished with it. If not, it must get no more.
    pub fn run(&self, command: [u64; 4]) -> bool {
        let offset: u64 = self.registers.read(CWRITER);
        for (word, value) in self.queue.iter().skip(offset as usize / 8).zip(command) {
            word.store(value.to_le(), Ordering::Relaxed);
        }
        let next = (offset + COMMAND_SIZE) % size_of_val(self.queue) as u64;
        dsb(SY);
        self.registers.write(CWRITER, next);
        let reader = || self.registers.read::<u64>(CREADR);
        let has_stopped = mmio::wait(|| reader() == next || reader() & STALLED != 0);
        has_stopped && reader() == next
    }
}
