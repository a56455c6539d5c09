//! The hypervisor's own identity map.

use aarch64_cpu::asm::barrier::{ISHST, SY, dsb, isb};
use aarch64_cpu::registers::{CurrentEL, Readable, SCTLR_EL2, TCR_EL2};
use spin::Once;
use spin::mutex::TicketMutex;
use xomvisor_memory::{Error, Own, Region, Tables};

use super::features::Features;
use super::{layout, switch};

const ADDRESS_BITS: u8 = 48;
/// Bits 31 and 23 of TCR_EL2, while HCR_EL2.E2H is 0.
const TCR_RES1: u64 = 0x8080_0000;

static TABLES: Once<TicketMutex<Tables>> = Once::new();

/// Whether this is EL2.
pub fn at_el2() -> bool {
    CurrentEL.matches_all(CurrentEL::EL::EL2)
}

/// Whether the MMU is on. Until it is, only the boot CPU runs, and locks may not work.
pub fn is_on() -> bool {
    at_el2() && SCTLR_EL2.is_set(SCTLR_EL2::M)
}

/// Maps the image and the device tree, and turns the boot CPU's MMU on.
pub fn enable(device_tree: Region) -> Result<(), Error> {
    let mut tables = Tables::new(ADDRESS_BITS)?;
    for (region, kind) in layout::segments() {
        tables.set(region, Some(kind.stage1()), &())?;
    }
    add(&mut tables, device_tree, Own::Data)?;
    let tcr = TCR_EL2::T0SZ.val(64 - u64::from(ADDRESS_BITS))
        + TCR_EL2::PS.val(Features::read().pa_range)
        + TCR_EL2::TG0::KiB_4
        + TCR_EL2::SH0::Inner
        + TCR_EL2::ORGN0::WriteBack_ReadAlloc_WriteAlloc_Cacheable
        + TCR_EL2::IRGN0::WriteBack_ReadAlloc_WriteAlloc_Cacheable;
    // SAFETY: the segments are all of the image that is in use, and `TABLES` keeps the tables.
    unsafe { switch::turn_mmu_on(tables.root(), tcr.value | TCR_RES1) };
    TABLES.call_once(|| TicketMutex::new(tables));
    Ok(())
}

/// Maps the pages of `region`, other than the hypervisor's own. With the MMU off there is no need.
pub fn map(region: Region, kind: Own) -> Result<(), Error> {
    TABLES.get().map_or(Ok(()), |tables| add(&mut tables.lock(), region, kind))
}

fn add(tables: &mut Tables, region: Region, kind: Own) -> Result<(), Error> {
    // Only invalid entries change, and no TLB holds those.
    for part in region.round_out().without(layout::image()) {
        tables.set(part, Some(kind.stage1()), &())?;
    }
    dsb(ISHST);
    isb(SY);
    Ok(())
}
