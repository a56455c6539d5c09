//! Trapped reads and writes of system registers.

use aarch64_cpu::registers::{Readable, TTBR1_EL1};
use xomvisor_policy::lock::{Mmu, TTBR_FREE, Verdict};
use xomvisor_policy::sysreg::SysReg;

use super::Violation;
use crate::arch::{cache, el1};
use crate::guest::Guest;

pub fn read(register: SysReg) -> Result<u64, Violation> {
    let value = el1::read_feature(register).ok_or(Violation::Read(register))?;
    el1::skip_instruction();
    Ok(register.visible_features(value))
}

pub fn write(guest: &Guest, register: SysReg, value: u64) -> Result<(), Violation> {
    // A new ASID passes in every state, so a context switch need not wait for the lock.
    let same_table = register == SysReg::TTBR1_EL1 && (value ^ TTBR1_EL1.get()) & !TTBR_FREE == 0;
    let done = if same_table || !Mmu::REGISTERS.contains(&register) {
        el1::write(register, value)
    } else {
        write_covered(guest, register, value)
    };
    done.map(|()| el1::skip_instruction()).ok_or(Violation::Write(register))
}

/// Holds the lock throughout, so that a lockdown on another CPU sees the write or refuses it.
fn write_covered(guest: &Guest, register: SysReg, value: u64) -> Option<()> {
    let mut state = guest.state.lock();
    match state
        .locked
        .map_or(Verdict::Write(value), |locked| locked.registers.judge(el1::mmu(), register, value))
    {
        Verdict::Write(value) => el1::write(register, value)?,
        Verdict::Impose(fixed) => {
            fixed.values().try_for_each(|(register, value)| el1::write(register, value))?;
            cache::invalidate_local_guest_tlb();
        }
        Verdict::Refuse => return None,
    }
    state.cpu().mmu = el1::mmu();
    Some(())
}
