//! Stage-2 faults.

use aarch64_cpu::registers::{ELR_EL2, FAR_EL2, HPFAR_EL2, Readable, SPSR_EL2};
use xomvisor_abi::PAGE_SIZE;
use xomvisor_memory::{GuestMemory, Page};
use xomvisor_policy::fields::is_el0;
use xomvisor_policy::store::Store;
use xomvisor_policy::trap::{Abort, Access, Cause};

use super::gic::{self, Transfer};
use super::violation::Violation;
use crate::arch::el1;
use crate::arch::frame::Frame;
use crate::guest::{Board, Guest, State};

/// Returning `Ok` without moving the guest on makes it try the instruction again.
pub fn resolve(guest: &Guest, abort: Abort, frame: &mut Frame) -> Result<(), Violation> {
    let (address, from_el0) = (FAR_EL2.get(), is_el0(SPSR_EL2.get()));
    // FAR_EL2 has the virtual address, and HPFAR_EL2 the physical page.
    let faulting_page = HPFAR_EL2.read(HPFAR_EL2::FIPA) * PAGE_SIZE;
    // Held from here, so that the map does not change between our looks at it.
    let state = &mut *guest.state.lock();
    let memory = &mut state.memory;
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
        Page::Open | Page::Data | Page::LpiTable if abort.in_walk => return Ok(()),
        _ if abort.in_walk => None,
        // The kernel maintains caches by range. These pages have nothing to write back.
        _ if abort.cache_maintenance => Some(()),
        _ if memory.map.permits(physical, abort.access, from_el0) => return Ok(()),
        Page::Table if is_store => write_table(memory, physical, frame),
        Page::Redistributor | Page::VirtualLpis | Page::Its if !from_el0 => {
            access_gic(guest, state, physical, abort, frame)
        }
        _ => None,
    };
    completed.ok_or(Violation::Memory { access: abort.access, page, address, physical })?;
    el1::skip_instruction();
    Ok(())
}

/// The syndrome describes only the simplest stores, so this reads the instruction itself.
fn write_table(memory: &mut GuestMemory<Board>, physical: u64, frame: &mut Frame) -> Option<()> {
    let instruction_address = el1::translate(ELR_EL2.get())?;
    let store = Store::decode(memory.map.read_instruction(instruction_address).ok()?)?;
    let old = memory.map.read(physical).ok()?;
    let (new, result) = store.execute(old, |register| frame.get(register));
    if let Some(new) = new {
        memory.write_table(physical, new).ok()?;
    }
    if let Some((register, value)) = result {
        frame.set(register, value);
    }
    Some(())
}

fn access_gic(
    guest: &Guest,
    state: &mut State,
    physical: u64,
    abort: Abort,
    frame: &mut Frame,
) -> Option<()> {
    let (register, size) = abort.transfer?;
    let value = (abort.access == Access::Write).then(|| frame.get(register));
    let loaded = gic::access(guest, state, Transfer { physical, size, value })?;
    if value.is_none() {
        frame.set(register, loaded);
    }
    Some(())
}
