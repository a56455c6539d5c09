//! What happens to an operation that is refused.

use core::fmt;

use aarch64_cpu::registers::{ELR_EL2, Readable, SPSR_EL2};
use log::Level;
use xomvisor_memory::Page;
use xomvisor_policy::fields::is_el0;
use xomvisor_policy::inject::Fault;
use xomvisor_policy::settings::OnViolation;
use xomvisor_policy::sysreg::SysReg;
use xomvisor_policy::trap::Access;

use crate::arch::{cpu, el1};
use crate::guest::{Guest, power};

/// A forbidden operation. It never holds a value from the guest's registers, which could be a key.
pub enum Violation {
    Memory {
        access: Access,
        page: Page,
        address: u64,
        physical: u64,
    },
    /// A fault that is not about a page's presence or permissions, such as a misaligned access.
    Abort(Access, u64),
    Read(SysReg),
    Write(SysReg),
    KeySwitch,
    /// An exception class that we have no handler for.
    Unsupported(u8),
}

impl fmt::Display for Violation {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Memory { access, page, address, physical } => {
                write!(f, "{access} of {page} at {address:#x} (physical {physical:#x})")
            }
            Self::Abort(access, address) => write!(f, "faulting {access} at {address:#x}"),
            Self::Read(register) => write!(f, "read of {register}"),
            Self::Write(register) => write!(f, "write to {register}"),
            Self::KeySwitch => f.write_str("change of the key enables other than for a task"),
            Self::Unsupported(class) => {
                write!(f, "unsupported operation (exception class {class:#x})")
            }
        }
    }
}

impl Violation {
    /// Counts and logs it, then gives the guest a fault or halts the machine.
    pub fn refuse(self, guest: &Guest) {
        report(guest, &self);
        let fault = match self {
            Self::Memory { access, address, .. } | Self::Abort(access, address) => {
                Fault::Abort(access, address)
            }
            _ => Fault::Undefined,
        };
        el1::inject(fault, guest.features);
    }
}

/// [`record`]s a violation by the instruction that trapped.
pub fn report(guest: &Guest, what: &dyn fmt::Display) {
    let level = if is_el0(SPSR_EL2.get()) { 0 } else { 1 };
    let (pc, cpu) = (ELR_EL2.get(), cpu::index());
    record(guest, &format_args!("{what}, by EL{level} at pc {pc:#x} on CPU {cpu}"));
}

/// Counts and logs a violation, and halts the machine if that is the policy.
pub fn record(guest: &Guest, what: &dyn fmt::Display) {
    guest.cpu().counters.violations.increment();
    let halt = guest.settings.on_violation == OnViolation::Halt;
    if halt || may_log(guest) {
        let severity = if halt { Level::Error } else { Level::Warn };
        log::log!(target: "violation", severity, "{what}");
    }
    if halt {
        log::error!("halting, because on-violation is \"halt\"");
        power::halt(guest);
    }
}

/// Whether a line that the guest has provoked may be logged now.
pub fn may_log(guest: &Guest) -> bool {
    let dropped = guest.log_limit.lock().admit(cpu::seconds());
    if let Some(dropped @ 1..) = dropped {
        log::warn!("{dropped} messages were suppressed");
    }
    dropped.is_some()
}
