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
        // KPTI's switch of tables, on every entry, need not wait for another CPU's trap.
        SysReg::TTBR1_EL1 if guest.lock.get().is_some_and(|lock| lock.allows(register, value)) => {
            el1::write(register, value)
        }
        _ if Mmu::REGISTERS.contains(&register) => write_covered(guest, register, value),
        _ => el1::write(register, value),
    };
    done.map(|()| el1::skip_instruction()).ok_or(Violation::Write(register))
}

fn allows_vectors(guest: &Guest, vectors: u64) -> bool {
    let Some((kernel, header)) = guest.kernel.zip(guest.state.lock().memory.kernel_address())
    else {
        // Until lockdown any will do.
        return true;
    };
    kernel.sites.declares(Site::Vectors, vectors.wrapping_sub(header))
}

/// Holds the state throughout, so that a lockdown on another CPU sees the write or refuses it.
fn write_covered(guest: &Guest, register: SysReg, value: u64) -> Option<()> {
    let mut state = guest.state.lock();
    let verdict = guest.lock.get().map(|lock| lock.judge(el1::mmu(), register, value));
    match verdict.unwrap_or(Verdict::Write(value)) {
        Verdict::Write(value) => el1::write(register, value)?,
        Verdict::Impose(fixed) => {
            fixed.values().try_for_each(|(register, value)| el1::write(register, value))?;
            cache::invalidate_local_guest_tlb();
        }
        Verdict::Refuse => return None,
    }
    state.cpu().mmu = el1::mmu();
    drop(state);
    if guest.kernel.is_none() && verdict.is_none() && lock::starts_user_space(register, value) {
        lockdown::engage_for_stock_kernel(guest);
    }
    Some(())
}
