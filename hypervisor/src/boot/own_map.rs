//! The hypervisor's own identity map. Nothing changes it once the guest runs.

use core::sync::atomic::Ordering;

use aarch64_cpu::asm::barrier::{ISHST, SY, dsb, isb};
use aarch64_cpu::registers::{CurrentEL, Readable};
use spin::Once;
use spin::mutex::{SpinMutex, SpinMutexGuard};
use xomvisor_memory::{Error, Own, Region, Tables, Tlb};

use crate::arch::cache::OwnTlb;
use crate::arch::features::Features;
use crate::arch::mmio::Mmio;
use crate::arch::own_memory::{between, image};
use crate::arch::switch::MMU_REGISTERS;
use crate::arch::{pool, vhe};

const ADDRESS_BITS: u8 = 48;

unsafe extern "C" {
    safe static __start: [u8; 0];
    safe static __constants: [u8; 0];
    safe static __variables: [u8; 0];
    safe static __stacks: [u8; 0];
    safe static __pool: [u8; 0];
    safe static __end: [u8; 0];
    fn enable_mmu_first();
}

static TABLES: Once<SpinMutex<Tables>> = Once::new();
/// The other CPUs' stacks, whose gaps must stay unmapped.
static STACKS: Once<Region> = Once::new();

pub const NOT_AT_EL2: &str = "xomvisor was not started at EL2: have firmware enter it there (QEMU: -M virt,virtualization=on)";

/// Whether this is EL2.
pub fn at_el2() -> bool {
    CurrentEL.matches_all(CurrentEL::EL::EL2)
}

/// Gives the allocator its part of the image.
///
/// # Safety
///
/// Nothing that was allocated before may be used again.
pub unsafe fn start_pool() {
    // SAFETY: the linker script sets the region aside. Each entry has zeroed the allocator's state.
    unsafe { pool::add(between(&__pool, &__end)) }
}

/// Maps the image and the device tree, and turns the boot CPU's MMU on.
pub fn enable(device_tree: Region) -> Result<(), Error> {
    let mut tables = Tables::new(ADDRESS_BITS)?;
    tables.set(between(&__start, &__constants), Some(vhe::own_attributes(Own::Code)), &())?;
    tables.set(
        between(&__constants, &__variables),
        Some(vhe::own_attributes(Own::Constant)),
        &(),
    )?;
    tables.set(between(&__variables, &__end), Some(vhe::own_attributes(Own::Data)), &())?;
    // The page below the boot CPU's stack catches an overflow.
    tables.set(Region::page_of(__stacks.as_ptr() as u64), None, &())?;
    add(&mut tables, device_tree, Own::Data, Region::default())?;
    let tcr = vhe::translation_control(ADDRESS_BITS, Features::read());
    MMU_REGISTERS.ttbr0.store(tables.root(), Ordering::Relaxed);
    MMU_REGISTERS.tcr.store(tcr, Ordering::Relaxed);
    // SAFETY: the map is an identity and has all of the image, so no pointer changes its meaning.
    unsafe { enable_mmu_first() };
    TABLES.call_once(|| SpinMutex::new(tables));
    Ok(())
}

/// Maps the pages of `region`, other than the hypervisor's own. With the MMU off there is no need.
pub fn map(region: Region, kind: Own) -> Result<(), Error> {
    let Some(tables) = TABLES.get() else { return Ok(()) };
    add(&mut tables.lock(), region, kind, other_stacks())
}

/// Maps a device's registers, unless the tree has put them where they cannot be.
pub fn map_device(region: Region) -> Option<Mmio> {
    if region.overlaps(image()) || region.overlaps(other_stacks()) {
        return None;
    }
    map(region, Own::Device).ok()?;
    // SAFETY: the tree says that they are a device's, and nothing unmaps them.
    Some(unsafe { Mmio::new(region) })
}

/// The map, once the MMU is on.
pub fn tables() -> SpinMutexGuard<'static, Tables> {
    TABLES.get().expect("the MMU is on").lock()
}

/// Empty until they have been taken.
fn other_stacks() -> Region {
    STACKS.get().copied().unwrap_or_default()
}

fn add(tables: &mut Tables, region: Region, kind: Own, stacks: Region) -> Result<(), Error> {
    // Only invalid entries change, and no TLB holds those.
    for outside_image in region.round_out().without(image()) {
        for part in outside_image.without(stacks) {
            tables.set(part, Some(vhe::own_attributes(kind)), &())?;
        }
    }
    dsb(ISHST);
    isb(SY);
    Ok(())
}

/// Unmaps the first page of every `stride` bytes of `stacks`. The block around them is absent for a moment, so
/// the pool must have no memory outside the image yet.
pub fn guard(stacks: Region, stride: u64) -> Result<(), Error> {
    STACKS.call_once(|| stacks);
    let mut tables = tables();
    for page in (stacks.start()..stacks.end()).step_by(stride as usize) {
        tables.set(Region::page_of(page), None, &OwnTlb)?;
    }
    OwnTlb.invalidate();
    Ok(())
}
