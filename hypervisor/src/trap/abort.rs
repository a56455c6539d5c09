//! Stage-2 faults.

use aarch64_cpu::registers::{ELR_EL2, FAR_EL2, HPFAR_EL2, Readable, SPSR_EL2};
use xomvisor_abi::PAGE_SIZE;
use xomvisor_memory::{GuestMemory, Map, PageKind, Physical, Virtual};
use xomvisor_policy::fields::is_el0;
use xomvisor_policy::store::Store;
use xomvisor_policy::trap::{Abort, Access, Cause};

use super::gic_access::{self, Transfer};
use super::violation::{Refused, Violation};
use crate::arch::el1;
use crate::arch::guest_registers::GuestRegisters;
use crate::guest::{Board, Guest, State};

/// What becomes of the instruction that faulted.
enum Remedy {
    /// The cause has gone, so it runs again.
    Retry,
    /// It has nothing to do.
    Skip,
    /// The hypervisor makes its store to a pinned table.
    WriteTable,
    /// The hypervisor makes its access to the GIC.
    AccessGic,
    Refuse,
}

pub fn resolve(
    guest: &Guest,
    abort: Abort,
    registers: &mut GuestRegisters,
) -> Result<(), Violation> {
    let address = Virtual(FAR_EL2.get());
    // FAR_EL2 has the virtual address, and HPFAR_EL2 the physical page.
    let faulting_page = Physical(HPFAR_EL2.read(HPFAR_EL2::FIPA) * PAGE_SIZE);
    // Held from here, so that the map does not change between our looks at it.
    let state = &mut *guest.state.lock();
    let physical = match abort.cause {
        Cause::Other => return Err(Violation::Abort(abort.access, address)),
        _ if abort.in_walk => faulting_page,
        Cause::Translation => faulting_page + address.page_offset(),
        // The architecture leaves HPFAR_EL2 unknown for these.
        Cause::Permission => match el1::translate(address) {
            Some(physical) => physical,
            // Another CPU has changed the guest's tables since the fault, so the instruction runs again.
            None => return Ok(()),
        },
    };

    let outcome = match choose_remedy(&state.memory.map, abort, physical) {
        Remedy::Retry => return Ok(()),
        Remedy::Skip => Ok(()),
        Remedy::WriteTable => write_table(&mut state.memory, physical, registers),
        Remedy::AccessGic => access_gic(guest, state, physical, abort, registers),
        Remedy::Refuse => Err(Refused),
    };
    if outcome.is_err() {
        let kind = state.memory.map.kind(physical);
        return Err(Violation::Memory { access: abort.access, kind, address, physical });
    }
    el1::skip_instruction();
    Ok(())
}

fn choose_remedy(map: &Map<Board>, abort: Abort, physical: Physical) -> Remedy {
    let kind = map.kind(physical);
    let from_el0 = is_el0(SPSR_EL2.get());
    if kind == PageKind::Hidden {
        return Remedy::Refuse;
    }
    // Another CPU was between the break and the make, or has changed the page's kind.
    if abort.cause == Cause::Translation {
        return Remedy::Retry;
    }
    if abort.in_walk {
        let is_writable = matches!(kind, PageKind::Open | PageKind::Data | PageKind::LpiTable);
        return if is_writable { Remedy::Retry } else { Remedy::Refuse };
    }
    // The kernel maintains caches by range. These pages have nothing to write back.
    if abort.cache_maintenance {
        return Remedy::Skip;
    }
    if map.permits(physical, abort.access, from_el0) {
        return Remedy::Retry;
    }
    if from_el0 {
        return Remedy::Refuse;
    }
    match kind {
        PageKind::Table if abort.access == Access::Write => Remedy::WriteTable,
        PageKind::Redistributor | PageKind::VirtualLpis | PageKind::Its => Remedy::AccessGic,
        _ => Remedy::Refuse,
    }
}

/// The syndrome describes only the simplest stores, so this reads the instruction itself.
fn write_table(
    memory: &mut GuestMemory<Board>,
    entry: Physical,
    registers: &mut GuestRegisters,
) -> Result<(), Refused> {
    let instruction = el1::translate(Virtual(ELR_EL2.get())).ok_or(Refused)?;
    let store = Store::decode(memory.map.ram().read_u32(instruction)?).ok_or(Refused)?;
    let old = memory.map.ram().read_u64(entry)?;
    let (new, result) = store.execute(old, |register| registers.get(register));
    if let Some(new) = new {
        memory.write_table(entry, new)?;
    }
    if let Some((register, value)) = result {
        registers.set(register, value);
    }
    Ok(())
}

fn access_gic(
    guest: &Guest,
    state: &mut State,
    physical: Physical,
    abort: Abort,
    registers: &mut GuestRegisters,
) -> Result<(), Refused> {
    let (register, size) = abort.transfer.ok_or(Refused)?;
    let transfer = Transfer::new(physical, size)?;
    if abort.access == Access::Write {
        gic_access::store(guest, state, transfer, registers.get(register))?;
    } else {
        registers.set(register, gic_access::load(guest, state, transfer)?);
    }
    Ok(())
}
