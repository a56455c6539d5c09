//! Taking an ITS for the hypervisor, and turning it on.

use alloc::alloc::alloc_zeroed;
use core::alloc::Layout;
use core::sync::atomic::AtomicU64;

use aarch64_cpu::asm::barrier::{SY, dsb};
use tock_registers::register_bitfields;
use xomvisor_abi::{MAX_CPUS, PAGE_SIZE};
use xomvisor_guest_loader::map_plan::GIC_FRAME;
use xomvisor_memory::{ItsShape, ItsTables, Region};
use xomvisor_policy::fields::GITS_TYPER;
use xomvisor_policy::its_command::{self, Limits};
use xomvisor_policy::{errata, its_registers};

use super::own_map;
use crate::arch::mmio::{self, Mmio};
use crate::drivers::its::Its;
use crate::guest::Msis;

register_bitfields![u64,
    /// GITS_CBASER has these too, but for the last three.
    BASER [
        PAGES OFFSET(0) NUMBITS(8) [],
        SHAREABILITY OFFSET(10) NUMBITS(2) [Inner = 1],
        INNER_CACHE OFFSET(59) NUMBITS(3) [WriteBack = 7],
        ENTRY_SIZE OFFSET(48) NUMBITS(5) [],
        TYPE OFFSET(56) NUMBITS(3) [Devices = 1, Collections = 4],
        INDIRECT OFFSET(62) NUMBITS(1) [],
    ],
];

/// The alignment of a queue of commands. An ITS may ignore the lower bits of its address.
const QUEUE_ALIGN: u64 = 64 << 10;

/// Turns the ITS at `place` on, with tables in the pool, or else says what it lacks.
pub fn take(place: Region) -> Result<Msis, &'static str> {
    const BAD_REG: &str = "a reg of 128 KiB";
    if !place.start().is_multiple_of(GIC_FRAME) || place.size() < 2 * GIC_FRAME {
        return Err(BAD_REG);
    }
    let control_frame = place.below(place.start() + GIC_FRAME);
    let registers = own_map::map_device(control_frame).ok_or(BAD_REG)?;
    if let Some(lack) = errata::its_lack(registers.read(its_registers::IIDR)) {
        return Err(lack);
    }
    registers.write(its_registers::CTLR, 0_u32);
    let is_quiescent =
        || u64::from(registers.read::<u32>(its_registers::CTLR)) & its_registers::QUIESCENT != 0;
    if !mmio::wait(is_quiescent) {
        return Err("a way to stop");
    }
    let features: u64 = registers.read(its_registers::TYPER);
    if GITS_TYPER::PTA.is_set(features) {
        // Its commands would name a redistributor by an address of the guest's choice.
        return Err("numbers for its redistributors");
    }

    let mut devices = None;
    let mut has_collection_table = false;
    for offset in (its_registers::BASER..).step_by(8).take(8) {
        let old: u64 = registers.read(offset);
        let entry_size = BASER::ENTRY_SIZE.read(old) + 1;
        match BASER::TYPE.read_as_enum(old) {
            Some(BASER::TYPE::Value::Devices) => {
                let count: u64 = 1 << its_command::device_bits(features);
                let size = 8 * count.div_ceil(PAGE_SIZE / entry_size);
                devices = Some((give(registers, offset, size, true)?, entry_size));
            }
            Some(BASER::TYPE::Value::Collections) => {
                give(registers, offset, MAX_CPUS as u64 * entry_size, false)?;
                has_collection_table = true;
            }
            None => registers.write(offset, 0_u64),
        }
    }
    let (first_level, device_entry) = devices.ok_or("a device table")?;
    let queue = give(registers, its_registers::CBASER, PAGE_SIZE, false)?;
    registers.write(its_registers::CWRITER, 0_u64);
    registers.write(its_registers::CTLR, its_registers::ENABLED as u32);

    let event_entry = GITS_TYPER::ITT_entry_size.read(features) + 1;
    let tables = ItsTables::new(ItsShape { device_entry, event_entry }, first_level);
    let limits = Limits::of(features, has_collection_table);
    let mut visible = its_registers::Registers::default();
    visible.features = features;
    Ok(Msis { hardware: Its { registers, queue }, limits, tables, visible })
}

/// Points a register at `size` blank bytes, and checks that it has taken every field.
fn give(
    registers: Mmio,
    offset: u64,
    size: u64,
    two_levels: bool,
) -> Result<&'static [AtomicU64], &'static str> {
    let pages = size.div_ceil(PAGE_SIZE);
    let align = if offset == its_registers::CBASER { QUEUE_ALIGN } else { PAGE_SIZE };
    let memory = blank_words(pages * PAGE_SIZE, align).ok_or("room in the pool")?;
    let cached = BASER::SHAREABILITY::Inner + BASER::INNER_CACHE::WriteBack;
    let shape = BASER::PAGES.val(pages - 1) + BASER::INDIRECT.val(two_levels.into());
    let wanted = its_registers::VALID | memory.as_ptr().addr() as u64 | (cached + shape).value;
    dsb(SY);
    registers.write(offset, wanted);
    let read_only = BASER::TYPE.val(0) + BASER::ENTRY_SIZE.val(0);
    if read_only.modify(registers.read(offset)) != wanted {
        return Err("coherent two-level tables in 4 KiB pages");
    }
    Ok(memory)
}

/// Takes `size` bytes of the pool for good.
pub fn blank_words(size: u64, align: u64) -> Option<&'static [AtomicU64]> {
    let layout = Layout::from_size_align(size.max(8) as usize, align as usize).ok()?;
    // SAFETY: the size is not zero.
    let address = unsafe { alloc_zeroed(layout) };
    if address.is_null() {
        return None;
    }
    // SAFETY: the block is aligned and zeroed, and is never freed.
    Some(unsafe { core::slice::from_raw_parts(address.cast(), size as usize / 8) })
}
