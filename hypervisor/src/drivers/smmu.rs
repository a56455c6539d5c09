//! The SMMUv3. Every stream gets the same stage-1 identity map, which follows stage 2. Stage 1 is
//! what QEMU 7.2 has. The guest never sees the SMMU, and the hypervisor takes none of its interrupts.

use alloc::boxed::Box;
use core::sync::atomic::{AtomicU64, Ordering};

use aarch64_cpu::asm::barrier::{SY, dsb};
use tock_registers::interfaces::{Readable, Writeable};
use tock_registers::registers::{ReadOnly, ReadWrite};
use tock_registers::{register_bitfields, register_structs};
use xomvisor_memory::{Own, Region, Tables, Tlb};
use xomvisor_policy::smmu::{Identity, MAX_STREAM_BITS, QUEUE_BITS};

use super::firmware;
use crate::arch::{layout, mmu};

register_bitfields![u32,
    CR1 [
        QUEUE OFFSET(0) NUMBITS(6) [WriteBackInnerShareable = 0b11_01_01],
        TABLE OFFSET(6) NUMBITS(6) [WriteBackInnerShareable = 0b11_01_01],
    ],
    CR2 [PTM 2],
    GBPA [ABORT 20, UPDATE 31],
    STRTAB_CFG [
        LOG2SIZE OFFSET(0) NUMBITS(6) [],
        SPLIT OFFSET(6) NUMBITS(5) [],
        FMT OFFSET(16) NUMBITS(2) [TwoLevel = 0b01],
    ],
];

register_bitfields![u64,
    STE0 [V OFFSET(0) NUMBITS(1) [], CONFIG OFFSET(1) NUMBITS(3) [Stage1Only = 0b101]],
    STE1 [
        S1C_ATTRIBUTES OFFSET(2) NUMBITS(6) [WriteBackInnerShareable = 0b11_01_01],
        SHCFG OFFSET(44) NUMBITS(2) [Incoming = 0b01],
    ],
    CD0 [
        T0SZ OFFSET(0) NUMBITS(6) [],
        WALK_ATTRIBUTES OFFSET(8) NUMBITS(6) [WriteBackInnerShareable = 0b11_01_01],
        EPD1 OFFSET(30) NUMBITS(1) [],
        V OFFSET(31) NUMBITS(1) [],
        IPS OFFSET(32) NUMBITS(3) [],
        AA64 OFFSET(41) NUMBITS(1) [],
        ABORT OFFSET(46) NUMBITS(1) [],
        ASET OFFSET(47) NUMBITS(1) [],
    ],
];

register_structs! {
    Registers {
        (0x00 => idr0: ReadOnly<u32>),
        (0x04 => idr1: ReadOnly<u32>),
        (0x08 => _idr2),
        (0x0c => idr3: ReadOnly<u32>),
        (0x10 => _idr4),
        (0x14 => idr5: ReadOnly<u32>),
        (0x18 => _identity),
        (0x20 => cr0: ReadWrite<u32>),
        (0x24 => cr0_ack: ReadOnly<u32>),
        (0x28 => cr1: ReadWrite<u32, CR1::Register>),
        (0x2c => cr2: ReadWrite<u32, CR2::Register>),
        (0x30 => _status),
        (0x44 => gbpa: ReadWrite<u32, GBPA::Register>),
        (0x48 => _interrupts),
        (0x80 => strtab_base: ReadWrite<u64>),
        (0x88 => strtab_cfg: ReadWrite<u32, STRTAB_CFG::Register>),
        (0x8c => _reserved),
        (0x90 => cmdq_base: ReadWrite<u64>),
        (0x98 => cmdq_prod: ReadWrite<u32>),
        (0x9c => cmdq_cons: ReadWrite<u32>),
        (0xa0 => @END),
    }
}

/// The bits of a stream's number that index the second level.
const SPLIT: u32 = 6;
/// A queue index, with the bit above it that tells full from empty.
const QUEUE_POSITION: u32 = (2 << QUEUE_BITS) - 1;
/// How often to poll before giving the SMMU up.
const PATIENCE: u32 = 10_000_000;

/// Commands: forget every stream's configuration; forget every translation; wait for those before.
const CFGI_ALL: [u64; 2] = [0x04, 31];
const TLBI_NSNH_ALL: [u64; 2] = [0x30, 0];
const SYNC: [u64; 2] = [0x46, 0];

/// What the SMMU reads from memory. Each part is aligned to its size.
#[repr(C, align(8192))]
struct Structures {
    /// All of these point at `entries`.
    first_level: [AtomicU64; 1 << (MAX_STREAM_BITS - SPLIT)],
    /// All of these point at `context`.
    entries: [[AtomicU64; 8]; 1 << SPLIT],
    context: [AtomicU64; 8],
    commands: [[AtomicU64; 2]; 1 << QUEUE_BITS],
}

/// The address of an SMMU's registers, and its structures.
pub struct Smmu {
    base: u64,
    memory: &'static Structures,
}

/// The SMMU at this address has stopped answering.
pub struct Stuck(pub u64);

fn store(words: &[AtomicU64], values: &[u64]) {
    words.iter().zip(values).for_each(|(word, value)| word.store(*value, Ordering::Relaxed));
}

fn address_of<T>(value: &T) -> u64 {
    core::ptr::from_ref(value).addr() as u64
}

impl Smmu {
    /// The SMMU at `registers`, or else what it lacks.
    pub fn probe(registers: Region) -> Result<Self, &'static str> {
        let sound = registers.is_whole_pages()
            && registers.size() != 0
            && !registers.overlaps(layout::image());
        if !sound || mmu::map(registers, Own::Device).is_err() {
            return Err("a reg of whole pages");
        }
        // SAFETY: zero is a valid `AtomicU64`, and `Structures` holds nothing else.
        let memory = Box::leak(unsafe { Box::new_zeroed().assume_init() });
        let smmu = Self { base: registers.start(), memory };
        smmu.identity().lack().map_or(Ok(smmu), Err)
    }

    pub fn identity(&self) -> Identity {
        let Registers { idr0, idr1, idr3, idr5, .. } = self.registers();
        Identity { idr0: idr0.get(), idr1: idr1.get(), idr3: idr3.get(), idr5: idr5.get() }
    }

    /// Sends all DMA through `tables`.
    pub fn enable(&self, tables: &Tables) -> Result<(), Stuck> {
        let registers = self.registers();
        self.fill_structures(tables);
        // While it is off, DMA must abort rather than bypass it.
        self.wait(|| !registers.gbpa.is_set(GBPA::UPDATE))?;
        registers.gbpa.write(GBPA::ABORT::SET + GBPA::UPDATE::SET);
        self.wait(|| !registers.gbpa.is_set(GBPA::UPDATE))?;
        self.control(0)?;

        registers
            .cr1
            .write(CR1::QUEUE::WriteBackInnerShareable + CR1::TABLE::WriteBackInnerShareable);
        // It is to ignore the TLB invalidations that the guest's CPUs broadcast.
        registers.cr2.write(CR2::PTM::SET);
        let bits = self.identity().stream_bits();
        registers.strtab_base.set(address_of(&self.memory.first_level));
        registers.strtab_cfg.write(
            STRTAB_CFG::FMT::TwoLevel
                + STRTAB_CFG::SPLIT.val(SPLIT)
                + STRTAB_CFG::LOG2SIZE.val(bits),
        );
        registers.cmdq_base.set(address_of(&self.memory.commands) | u64::from(QUEUE_BITS));
        registers.cmdq_prod.set(0);
        registers.cmdq_cons.set(0);

        let [take_commands, translate] = self.identity().controls();
        self.control(take_commands)?;
        self.command(CFGI_ALL)?;
        self.command(TLBI_NSNH_ALL)?;
        self.control(translate)
    }

    fn fill_structures(&self, tables: &Tables) {
        let Structures { first_level, entries, context, .. } = self.memory;
        let control = CD0::T0SZ.val(64 - u64::from(tables.limit().ilog2()))
            + CD0::WALK_ATTRIBUTES::WriteBackInnerShareable
            + CD0::IPS.val(self.identity().address_size().into())
            + CD0::EPD1::SET
            + CD0::V::SET
            + CD0::AA64::SET
            + CD0::ABORT::SET
            + CD0::ASET::SET;
        store(context, &[control.value, tables.root(), 0, Own::MAIR]);
        let translate = (STE0::V::SET + STE0::CONFIG::Stage1Only).value | address_of(context);
        let attributes = STE1::S1C_ATTRIBUTES::WriteBackInnerShareable + STE1::SHCFG::Incoming;
        entries.iter().for_each(|entry| store(entry, &[translate, attributes.value]));
        // A descriptor gives the size of its table as a power of two, plus one.
        let span = u64::from(SPLIT) + 1;
        first_level
            .iter()
            .for_each(|descriptor| descriptor.store(address_of(entries) | span, Ordering::Relaxed));
    }

    fn registers(&self) -> &Registers {
        // SAFETY: `probe` checked that these are whole pages, and mapped them.
        unsafe { &*(self.base as *const Registers) }
    }

    fn wait(&self, done: impl Fn() -> bool) -> Result<(), Stuck> {
        (0..PATIENCE).any(|_| done()).then_some(()).ok_or(Stuck(self.base))
    }

    fn control(&self, value: u32) -> Result<(), Stuck> {
        self.registers().cr0.set(value);
        self.wait(|| self.registers().cr0_ack.get() == value)
    }

    /// Issues one command, and waits until it has taken effect.
    fn command(&self, command: [u64; 2]) -> Result<(), Stuck> {
        let mut position = self.registers().cmdq_prod.get();
        for words in [command, SYNC] {
            store(&self.memory.commands[position as usize % (1 << QUEUE_BITS)], &words);
            position = (position + 1) & QUEUE_POSITION;
        }
        dsb(SY);
        self.registers().cmdq_prod.set(position);
        self.wait(|| self.registers().cmdq_cons.get() & QUEUE_POSITION == position)
    }
}

impl Tlb for Smmu {
    fn invalidate(&self) {
        // To go on would leave a device able to write what is about to be sealed.
        if let Err(Stuck(base)) = self.command(TLBI_NSNH_ALL) {
            log::error!("halting, because the SMMU at {base:#x} has stopped responding");
            firmware::power_off();
        }
    }

    fn needs_break(&self) -> bool {
        false
    }
}
