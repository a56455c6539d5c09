//! Trapped reads and writes of system registers.

use xomvisor_abi::descriptor::Site;
use xomvisor_policy::debug;
use xomvisor_policy::lock::{self, Mmu, Verdict};
use xomvisor_policy::sysreg::SysReg;

use super::lockdown;
use super::violation::Violation;
use crate::arch::{cache, el1};
use crate::guest::Guest;

pub fn read(register: SysReg) -> Result<u64, Violation> {
    let value = el1::read(register).ok_or(Violation::Read(register))?;
    el1::skip_instruction();
    Ok(register.visible_features(value))
}

pub fn write(guest: &Guest, register: SysReg, value: u64) -> Result<(), Violation> {
    let done = match register {
        SysReg::MDSCR_EL1 if !debug::allows_mdscr(value) => None,
        SysReg::VBAR_EL1 if !allows_vectors(guest, value) => None,
        _ if Mmu::REGISTERS.contains(&register) => write_covered(guest, register, value),
        _ => el1::write(register, value),
    };
    done.map(|()| el1::skip_instruction()).ok_or(Violation::Write(register))
}

fn allows_vectors(guest: &Guest, vectors: u64) -> bool {
    let Some((kernel, header)) = guest.kernel.zip(guest.header.get()) else {
        // Until lockdown any will do.
        return true;
    };
    kernel.sites.declares(Site::Vectors, vectors.wrapping_sub(*header))
}

/// Once there is a lock, this waits for no other CPU: a context switch makes such writes.
fn write_covered(guest: &Guest, register: SysReg, value: u64) -> Option<()> {
    let Some(lock) = guest.lock.get() else { return write_before_lockdown(guest, register, value) };
    match lock.judge(el1::mmu(), register, value) {
        Verdict::Write(value) => el1::write(register, value),
        Verdict::Impose(fixed) => {
            fixed.values().try_for_each(|(register, value)| el1::write(register, value))?;
            cache::invalidate_local_guest_tlb();
            Some(())
        }
        Verdict::Refuse => None,
    }
}

/// Holds the state throughout, so that a lockdown on another CPU sees the write or refuses it.
fn write_before_lockdown(guest: &Guest, register: SysReg, value: u64) -> Option<()> {
    let mut state = guest.state.lock();
    if guest.lock.is_completed() {
        return write_covered(guest, register, value);
    }
    el1::write(register, value)?;
    state.cpu().mmu = el1::mmu();
    drop(state);
    if guest.kernel.is_none() && lock::starts_user_space(register, value) {
        lockdown::engage_for_stock_kernel(guest);
    }
    Some(())
}
