//! Stage-2 faults.

use aarch64_cpu::registers::{ELR_EL2, FAR_EL2, HPFAR_EL2, Readable, SPSR_EL2};
use xomvisor_abi::PAGE_SIZE;
use xomvisor_memory::{GuestMemory, Page};
use xomvisor_policy::fields::is_el0;
use xomvisor_policy::store::Store;
use xomvisor_policy::trap::{Abort, Access, Cause};

use super::Violation;
use crate::arch::el1;
use crate::arch::entry::Frame;
use crate::gic;
use crate::guest::Guest;
use crate::hardware::Board;

/// Returning `Ok` without moving the guest on makes it try the instruction again.
pub fn resolve(guest: &Guest, abort: Abort, frame: &mut Frame) -> Result<(), Violation> {
    let (address, from_el0) = (FAR_EL2.get(), is_el0(SPSR_EL2.get()));
    let faulting_page = HPFAR_EL2.read(HPFAR_EL2::FIPA) * PAGE_SIZE;
    // Held from here, so that the map does not change between our looks at it.
    let memory = &mut guest.state.lock().memory;
    let physical = match abort.cause {
        Cause::Other => return Err(Violation::Abort(abort.access, address)),
        _ if abort.in_walk => Some(faulting_page),
        Cause::Translation => Some(faulting_page + address % PAGE_SIZE),
        // The architecture leaves HPFAR_EL2 unknown for these.
        Cause::Permission => el1::translate(address),
    };
    // Another CPU has changed the guest's tables since the fault.
    let Some(physical) = physical else { return Ok(()) };

    let page = memory.map.page(physical);
    let is_store = abort.access == Access::Write && !from_el0;
    let completed = match page {
        Page::Hidden => None,
        // Another CPU was between the break and the make, or has changed the page's kind.
        _ if abort.cause == Cause::Translation => return Ok(()),
        Page::Open | Page::Data if abort.in_walk => return Ok(()),
        _ if abort.in_walk => None,
        // The kernel maintains caches by range. These pages have nothing to write back.
        _ if abort.cache_maintenance => Some(()),
        _ if memory.map.permits(physical, abort.access, from_el0) => return Ok(()),
        Page::Table if is_store => write_table(memory, physical, frame),
        Page::Redistributor if is_store => abort
            .word_register
            .and_then(|source| write_redistributor(physical, frame.get(source) as u32)),
        _ => None,
    };
    completed.map(|()| el1::skip_instruction()).ok_or(Violation::Memory {
        access: abort.access,
        page,
        address,
        physical,
    })
}

fn write_table(memory: &mut GuestMemory<Board>, physical: u64, frame: &mut Frame) -> Option<()> {
    let store = Store::decode(memory.map.read_instruction(el1::translate(ELR_EL2.get())?).ok()?)?;
    let (value, result) =
        store.execute(memory.map.read(physical).ok()?, |register| frame.get(register));
    value.map_or(Ok(()), |value| memory.write_table(physical, value)).ok()?;
    result.into_iter().for_each(|(register, value)| frame.set(register, value));
    Some(())
}

fn write_redistributor(physical: u64, value: u32) -> Option<()> {
    // SAFETY: the caller found the page's kind, and the policy passes only aligned offsets.
    xomvisor_policy::gic::allows_write(physical % PAGE_SIZE, value)
        .then(|| unsafe { gic::write(physical, value) })
}
