//! Trapped reads and writes of system registers.

use xomvisor_abi::descriptor::Site;
use xomvisor_memory::Virtual;
use xomvisor_policy::register_lock::{self, Mmu, Verdict};
use xomvisor_policy::sysreg::SysReg;
use xomvisor_policy::{debug, hidden_features};

use super::lockdown;
use super::violation::{Refused, Violation};
use crate::arch::{cache, el1};
use crate::guest::Guest;

pub fn read(register: SysReg) -> Result<u64, Violation> {
    let value = el1::read(register).ok_or(Violation::Read(register))?;
    el1::skip_instruction();
    Ok(hidden_features::visible(register, value))
}

pub fn write(guest: &Guest, register: SysReg, value: u64) -> Result<(), Violation> {
    let outcome = match register {
        SysReg::MDSCR_EL1 if !debug::allows_mdscr(value) => Err(Refused),
        SysReg::VBAR_EL1 if !allows_vectors(guest, Virtual(value)) => Err(Refused),
        _ if Mmu::covers(register) => write_covered(guest, register, value),
        _ => carry_out(register, value),
    };
    if outcome.is_err() {
        return Err(Violation::Write(register));
    }
    el1::skip_instruction();
    Ok(())
}

fn carry_out(register: SysReg, value: u64) -> Result<(), Refused> {
    if el1::write(register, value) { Ok(()) } else { Err(Refused) }
}

fn allows_vectors(guest: &Guest, vectors: Virtual) -> bool {
    let (Some(kernel), Some(header)) = (guest.kernel, guest.header.get()) else {
        // Until lockdown any will do.
        return true;
    };
    kernel.sites.declares(Site::Vectors, vectors.offset_from(*header))
}

/// Once there is a lock, this waits for no other CPU: a context switch makes such writes.
fn write_covered(guest: &Guest, register: SysReg, value: u64) -> Result<(), Refused> {
    let Some(lock) = guest.lock.get() else { return write_before_lockdown(guest, register, value) };
    match lock.judge(el1::mmu(), register, value) {
        Verdict::Write(value) => carry_out(register, value),
        Verdict::Impose(fixed) => {
            el1::set_mmu(fixed);
            cache::invalidate_local_guest_tlb();
            Ok(())
        }
        Verdict::Refuse => Err(Refused),
    }
}

/// Holds the state throughout, so that a lockdown on another CPU sees the write or refuses it.
fn write_before_lockdown(guest: &Guest, register: SysReg, value: u64) -> Result<(), Refused> {
    let mut state = guest.state.lock();
    if guest.lock.is_completed() {
        return write_covered(guest, register, value);
    }
    carry_out(register, value)?;
    state.cpu().mmu = el1::mmu();
    drop(state);
    if guest.kernel.is_none() && register_lock::starts_user_space(register, value) {
        lockdown::engage_for_stock_kernel(guest);
    }
    Ok(())
}
