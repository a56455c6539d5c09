//! An SMMUv3 that boot has turned on. The guest never sees its registers.

use alloc::vec::Vec;
use core::sync::atomic::{AtomicU64, Ordering};

use aarch64_cpu::asm::barrier::{SY, dsb};
use spin::mutex::SpinMutex;
use xomvisor_memory::Tlb;
use xomvisor_policy::smmu::{EVENT_BITS, Event, Master, QUEUE_BITS};

use super::firmware;
use crate::arch::mmio::{self, Mmio};

pub const CMDQ_PROD: u64 = 0x98;
pub const CMDQ_CONS: u64 = 0x9c;
pub const EVENTQ_PROD: u64 = 0x1_00a8;
pub const EVENTQ_CONS: u64 = 0x1_00ac;
const GERROR: u64 = 0x60;
const GERRORN: u64 = 0x64;
/// In those two, where a bit that differs is an error: an event could not be recorded.
const EVENTQ_ABORTED: u32 = 1 << 2;
/// In EVENTQ_PROD it flips when events are lost, and does so again only once EVENTQ_CONS has followed.
const OVERFLOW: u32 = 1 << 31;

/// Commands: forget every translation; wait for those before.
pub const TLBI_NSNH_ALL: [u64; 2] = [0x30, 0];
const SYNC: [u64; 2] = [0x46, 0];

/// Both queues. Each must be aligned to its size.
#[derive(bytemuck::Zeroable)]
#[repr(C)]
pub struct Queues {
    pub events: [[AtomicU64; 4]; 1 << EVENT_BITS],
    pub commands: [[AtomicU64; 2]; 1 << QUEUE_BITS],
}

pub struct Smmu {
    pub registers: Mmio,
    pub queues: &'static Queues,
    pub masters: Vec<Master>,
    /// Held while an event is taken off its queue.
    pub reading: SpinMutex<()>,
}

/// The index after `index` in a queue, with the bit above it that tells full from empty.
fn after(index: u32, bits: u32) -> u32 {
    index.wrapping_add(1) % (2 << bits)
}

impl Smmu {
    /// Issues one command, and says whether it has taken effect.
    pub fn command(&self, command: [u64; 2]) -> bool {
        let mut position: u32 = self.registers.read(CMDQ_PROD);
        for values in [command, SYNC] {
            let words = &self.queues.commands[position as usize % (1 << QUEUE_BITS)];
            words.iter().zip(values).for_each(|(word, it)| word.store(it, Ordering::Relaxed));
            position = after(position, QUEUE_BITS);
        }
        dsb(SY);
        self.registers.write(CMDQ_PROD, position);
        mmio::wait(|| self.registers.read::<u32>(CMDQ_CONS) % (2 << QUEUE_BITS) == position)
    }

    /// Takes the oldest record of refused DMA.
    pub fn next_event(&self) -> Option<Event<'_>> {
        let unread = || {
            let [written, read] =
                [EVENTQ_PROD, EVENTQ_CONS].map(|at| self.registers.read::<u32>(at));
            (!(written ^ read).is_multiple_of(2 << EVENT_BITS)).then_some((written, read))
        };
        // A context switch may come here, and takes no lock unless there is something to report.
        let _turn = unread().map(|_| self.reading.lock())?;
        let (written, read) = unread()?;
        dsb(SY);
        let words = &self.queues.events[read as usize % (1 << EVENT_BITS)];
        let event = Event(words.each_ref().map(|word| word.load(Ordering::Relaxed)), &self.masters);
        dsb(SY);
        self.registers.write(EVENTQ_CONS, after(read, EVENT_BITS) | written & OVERFLOW);
        let [errors, seen] = [GERROR, GERRORN].map(|at| self.registers.read::<u32>(at));
        self.registers.write(GERRORN, seen ^ (errors ^ seen) & EVENTQ_ABORTED);
        Some(event)
    }
}

/// All of them. They share one set of tables.
pub struct Smmus(pub &'static [Smmu]);

impl Tlb for Smmus {
    fn invalidate(&self) {
        // To go on would leave a device able to write what is about to be sealed.
        if let Some(smmu) = self.0.iter().find(|smmu| !smmu.command(TLBI_NSNH_ALL)) {
            let base = smmu.registers.region().start();
            log::error!("halting, because the SMMU at {base:#x} has stopped responding");
            firmware::power_off();
        }
    }

    fn needs_break(&self) -> bool {
        false
    }
}
