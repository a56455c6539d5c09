//! Lockdown.

use core::fmt;

use xomvisor_abi::call::Status;
use xomvisor_policy::lock::Lock;
use xomvisor_policy::sysreg::SysReg;

use super::{seal, violation};
use crate::arch::{el1, short_exits};
use crate::guest::{Guest, Power, State};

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
    attempt(guest, |state, registers| {
        let kernel = guest.kernel.ok_or(Refusal::Stock)?;
        agree(state, registers)?;
        state.memory.lock_down(kernel, kernel_address, el1::mmu()).map_err(Refusal::Memory)?;
        guest.header.call_once(|| kernel_address);
        Ok(registers)
    })
}

/// Locks the registers of a kernel that cannot ask. If that is refused, its next context switch
/// tries again.
pub fn engage_for_stock_kernel(guest: &Guest) {
    attempt(guest, |state, registers| {
        let registers = registers.for_stock_kernel();
        agree(state, registers).map(|()| registers)
    });
}

/// Offers this CPU's registers to `seal`, and puts the lock that it returns in force.
fn attempt(guest: &Guest, seal: impl FnOnce(&mut State, Lock) -> Result<Lock, Refusal>) -> Status {
    if guest.settings.skip_lockdown {
        return Status::Ok;
    }
    let mut state = guest.state.lock();
    let outcome = match Lock::new(el1::mmu()) {
        _ if guest.lock.is_completed() => Err(Refusal::Again),
        None => Err(Refusal::Mmu),
        Some(registers) => seal(&mut state, registers).map(|lock| guest.lock.call_once(|| lock)),
    };
    drop(state);
    let Err(refusal) = outcome else {
        let power = |index: usize| guest.state.lock().cpus[index].power;
        for index in (0..guest.cpus.len()).filter(|it| matches!(power(*it), Power::Starting(_))) {
            log::warn!(
                "CPU {index} was started and has not arrived: firmware may trap a feature that it has"
            );
        }
        short_exits::start();
        log::info!("locked down");
        return Status::Ok;
    };
    if violation::may_log(guest) {
        log::warn!("lockdown refused: {refusal}");
    }
    if let Refusal::Memory(error) = refusal { seal::status(error) } else { Status::Denied }
}

fn agree(state: &State, registers: Lock) -> Result<(), Refusal> {
    state.cpus.iter().enumerate().try_for_each(|(index, cpu)| {
        let differing = registers.disagreement(cpu.mmu);
        differing.map_or(Ok(()), |register| Err(Refusal::Disagreement(index, register)))
    })
}
