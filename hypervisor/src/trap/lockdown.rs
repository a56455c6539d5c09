//! Lockdown.

use core::fmt;

use xomvisor_abi::call::Status;
use xomvisor_policy::lock::Lock;
use xomvisor_policy::sysreg::SysReg;

use super::{seal, violation};
use crate::arch::el1;
use crate::guest::{Guest, State};

/// Why there was no lockdown.
enum Refusal {
    Again,
    Stock,
    Mmu,
    Memory(xomvisor_memory::Error),
    Disagreement(usize, SysReg),
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Again => f.write_str("it has been done already"),
            Self::Stock => f.write_str("the kernel has no descriptor"),
            Self::Mmu => f.write_str("the MMU or a cache is off, or the kernel is big-endian"),
            Self::Memory(error) => error.fmt(f),
            Self::Disagreement(cpu, register) => write!(f, "CPU {cpu} has a different {register}"),
        }
    }
}

/// The hypercall. `kernel_address` is where the caller says that its Image header is mapped.
pub fn request(guest: &Guest, kernel_address: u64) -> Status {
    if guest.config.skip_lockdown {
        return Status::Ok;
    }
    let outcome = lock(guest, &mut guest.state.lock(), kernel_address);
    let Err(refusal) = outcome else {
        log::info!("locked down");
        return Status::Ok;
    };
    if violation::may_log(guest) {
        log::warn!("lockdown refused: {refusal}");
    }
    if let Refusal::Memory(error) = refusal { seal::status(error) } else { Status::Denied }
}

fn lock(guest: &Guest, state: &mut State, kernel_address: u64) -> Result<(), Refusal> {
    if state.lock.is_some() {
        return Err(Refusal::Again);
    }
    let kernel = guest.kernel.ok_or(Refusal::Stock)?;
    let registers = Lock::new(el1::mmu()).ok_or(Refusal::Mmu)?;
    for (index, cpu) in state.cpus.iter().enumerate() {
        if let Some(register) = registers.disagreement(cpu.mmu) {
            return Err(Refusal::Disagreement(index, register));
        }
    }
    state.memory.lock_down(kernel, kernel_address, el1::mmu()).map_err(Refusal::Memory)?;
    state.lock = Some(registers);
    Ok(())
}
