//! Stage-2 faults.

use aarch64_cpu::registers::{FAR_EL2, HPFAR_EL2, Readable};
use xomvisor_abi::PAGE_SIZE;
use xomvisor_memory::Page;
use xomvisor_policy::trap::{Abort, Cause};

use super::Violation;
use crate::arch::el1;
use crate::guest::Guest;

/// Returning `Ok` without moving the guest on makes it try the instruction again.
pub fn resolve(guest: &Guest, abort: Abort) -> Result<(), Violation> {
    let address = FAR_EL2.get();
    // The kernel maintains caches by range, over the setter too. There is nothing there to maintain.
    if abort.cache_maintenance && abort.cause == Cause::Permission && !abort.in_walk {
        el1::skip_instruction();
        return Ok(());
    }
    let physical = match abort.cause {
        Cause::Other => return Err(Violation::Abort(abort.access, address)),
        // The architecture leaves HPFAR_EL2 unknown for these.
        Cause::Permission if !abort.in_walk => el1::translate(address),
        _ if abort.in_walk => Some(HPFAR_EL2.read(HPFAR_EL2::FIPA) * PAGE_SIZE),
        _ => Some(HPFAR_EL2.read(HPFAR_EL2::FIPA) * PAGE_SIZE + address % PAGE_SIZE),
    };
    // Another CPU has changed the guest's tables since the fault.
    let Some(physical) = physical else { return Ok(()) };

    let page = Page::from_stage2(guest.state.lock().stage2.get(physical));
    Err(Violation::Memory { access: abort.access, page, address, physical })
}
