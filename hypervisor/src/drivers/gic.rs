//! The GICv3 redistributors: the part of the interrupt controller that each CPU has to itself.

use xomvisor_abi::PAGE_SIZE;
use xomvisor_memory::{Error, Own, Region};
use xomvisor_policy::gic::{CTLR, ENABLE_LPIS, TABLE_VALID, VIRTUAL_TABLES};

use crate::arch::mmu;

/// The low half of GICR_TYPER, and two of its bits.
const TYPER: u64 = 0x08;
const VLPIS: u32 = 1 << 1;
const LAST: u32 = 1 << 4;
/// A redistributor's registers come in frames of this size.
const FRAME: u64 = 64 << 10;

/// One CPU's redistributor.
pub struct Redistributor {
    /// Its first two frames: the controls, and the CPU's private interrupts.
    pub frames: Region,
    /// On a GICv4, the first page of the frame for virtual LPIs.
    pub virtual_controls: Option<Region>,
    /// Whether it takes LPIs or virtual ones, whose tables it reads and writes in memory.
    pub uses_memory: bool,
}

/// Maps `region`, and finds the redistributors in it. `stride` is the tree's, if it gives one.
pub fn probe(
    region: Region,
    stride: Option<u64>,
) -> Result<impl Iterator<Item = Redistributor>, Error> {
    mmu::map(region, Own::Device)?;
    let mut next = Some(region.start().next_multiple_of(FRAME));
    Ok(core::iter::from_fn(move || {
        let base = next?;
        let frames = Region::new(base, 2 * FRAME).filter(|frames| region.contains(*frames))?;
        // SAFETY: the frames are mapped, and the tree and the previous GICR_TYPER say that they exist.
        let read = |offset| unsafe { ((base + offset) as *const u32).read_volatile() };
        let (control, kind) = (read(CTLR), read(TYPER));
        // A GICv4 has two more frames, for virtual LPIs.
        let size = if kind & VLPIS != 0 { 4 * FRAME } else { 2 * FRAME };
        // A stride that is not whole words would make the next read fault.
        let step = stride.unwrap_or(0).max(size) / 4 * 4;
        next = base.checked_add(step).filter(|_| kind & LAST == 0);

        let virtual_controls = Region::new(frames.end(), PAGE_SIZE)
            .filter(|page| kind & VLPIS != 0 && region.contains(*page));
        let is_valid = |page: Region, offset| {
            // SAFETY: the page is mapped, and GICR_TYPER says that it has these registers.
            unsafe { ((page.start() + offset) as *const u64).read_volatile() & TABLE_VALID != 0 }
        };
        let has_virtual_tables = virtual_controls
            .is_some_and(|page| VIRTUAL_TABLES.iter().any(|offset| is_valid(page, *offset)));
        let uses_memory = control & ENABLE_LPIS != 0 || has_virtual_tables;
        Some(Redistributor { frames, virtual_controls, uses_memory })
    }))
}

/// Makes a write that the policy has passed.
///
/// # Safety
///
/// `address` must be aligned, and in the frames of a redistributor that [`probe`] found.
pub unsafe fn write(address: u64, value: u32) {
    // SAFETY: `probe` mapped that page.
    unsafe { (address as *mut u32).write_volatile(value) }
}
