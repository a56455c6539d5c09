//! The GICv3 redistributors. The guest drives them, except that it may not turn LPIs on.

use xomvisor_guest_loader::{Error, devices};
use xomvisor_memory::{Map, Own, Page, Region};
use xomvisor_policy::gic::{CTLR, ENABLE_LPIS};

use crate::arch::mmu;
use crate::hardware::Board;

/// The low half of GICR_TYPER, and two of its bits.
const TYPER: u64 = 0x08;
const VLPIS: u32 = 1 << 1;
const LAST: u32 = 1 << 4;
/// The RD and SGI frames. A GICv4 has as much again for virtual LPIs, which stays hidden.
const FRAMES: u64 = 128 << 10;

/// Gives the guest each redistributor in `region`, with its control page guarded.
pub fn grant(
    map: &mut Map<Board>,
    region: Region,
    stride: Option<u64>,
) -> Result<(), Error<'static>> {
    mmu::map(region, Own::Device)?;
    let mut next = Some(region.start().next_multiple_of(FRAMES / 2));
    while let Some(frames) =
        next.and_then(|base| Region::new(base, FRAMES)).filter(|frames| region.contains(*frames))
    {
        let base = frames.start();
        // SAFETY: the frames are mapped, and the tree and the previous GICR_TYPER say that they exist.
        let [control, kind] =
            [CTLR, TYPER].map(|offset| unsafe { ((base + offset) as *const u32).read_volatile() });
        if control & ENABLE_LPIS != 0 {
            return Err(devices::Error::LpisEnabled(base).into());
        }
        map.lay_out(frames, Page::Device)?;
        map.lay_out(Region::page_of(base), Page::Redistributor)?;
        let size = if kind & VLPIS != 0 { 2 * FRAMES } else { FRAMES };
        next = base.checked_add(stride.unwrap_or(0).max(size) / 4 * 4).filter(|_| kind & LAST == 0);
    }
    Ok(())
}

/// Makes a write that the policy has passed.
///
/// # Safety
///
/// `address` must be aligned, and in a page that [`grant`] made [`Page::Redistributor`].
pub unsafe fn write(address: u64, value: u32) {
    // SAFETY: `grant` mapped that page, and found a redistributor there.
    unsafe { (address as *mut u32).write_volatile(value) }
}
