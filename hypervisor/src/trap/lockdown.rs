//! Lockdown.

use core::fmt;

use xomvisor_abi::call::Status;
use xomvisor_policy::lock::Lock;
use xomvisor_policy::sysreg::SysReg;

use super::violation;
use crate::arch::el1;
use crate::guest::{Guest, Locked, State};

/// Why there was no lockdown.
enum Refusal {
    Again,
    Stock,
    Mmu,
    Address,
    Disagreement(usize, SysReg),
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Again => f.write_str("it has been done already"),
            Self::Stock => f.write_str("the kernel has no descriptor"),
            Self::Mmu => f.write_str("the MMU or a cache is off, or the kernel is big-endian"),
            Self::Address => f.write_str("the kernel is not mapped at the address given"),
            Self::Disagreement(cpu, register) => write!(f, "CPU {cpu} has a different {register}"),
        }
    }
}

/// The hypercall. `kernel_address` is where the caller says that its Image header is mapped.
pub fn request(guest: &Guest, kernel_address: u64) -> Result<(), Status> {
    if guest.config.skip_lockdown {
        return Ok(());
    }
    let outcome = lock(guest, &mut guest.state.lock(), kernel_address);
    outcome.map(|()| log::info!("locked down")).map_err(|refusal| {
        if violation::may_log(guest) {
            log::warn!("lockdown refused: {refusal}");
        }
        if matches!(refusal, Refusal::Address) { Status::Invalid } else { Status::Denied }
    })
}

fn lock(guest: &Guest, state: &mut State, kernel_address: u64) -> Result<(), Refusal> {
    if state.locked.is_some() {
        return Err(Refusal::Again);
    }
    let kernel = guest.kernel.ok_or(Refusal::Stock)?;
    let registers = Lock::new(el1::mmu()).ok_or(Refusal::Mmu)?;
    for (index, cpu) in state.cpus.iter().enumerate() {
        if let Some(register) = registers.disagreement(cpu.mmu) {
            return Err(Refusal::Disagreement(index, register));
        }
    }
    if el1::translate(kernel_address.wrapping_add(kernel.parts.setter.into()))
        != Some(kernel.setter().start())
    {
        return Err(Refusal::Address);
    }
    state.locked = Some(Locked { registers, kernel_address });
    Ok(())
}
