//! Why an operation was refused.

use crate::approval::explain;
use xomvisor_abi::call::Cause;
use xomvisor_policy::verify::Guarded;

use crate::{Page, Region};

/// Why an operation was refused. Addresses are virtual unless the message says otherwise.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs, reason = "the messages say it")]
pub enum Error {
    #[error("the hypervisor's pool is exhausted: raise extra-pool-kib")]
    NoMemory,
    #[error("{0} is not whole pages inside this CPU's physical address space")]
    OutOfRange(Region),
    #[error("the kernel needs 4 KiB pages, 39 or 48 address bits and hierarchical permissions")]
    Regime,
    #[error("{0:#x} is not a suitable kernel address, or the size is not")]
    Address(u64),
    #[error("{0:#x} is not mapped as it must be")]
    Mapping(u64),
    #[error("physical address {0:#x} cannot be used for this: it is {1}")]
    InUse(u64, Page),
    #[error("forbidden instruction `{1}` at {0:#x}")]
    Rejected(u64, Guarded),
    #[error("nothing is sealed there")]
    NotSealed,
    #[error("the entry is pinned")]
    Pinned,
    #[error("{0:#x} is not an entry of a sealed jump table that may change")]
    Jump(u64),
    #[error("the modules setting does not allow it")]
    Denied,
    #[error("{}", explain(*.0))]
    Unapproved(Cause),
    #[error("the module at {0:#x} cannot go while another is linked to it")]
    Needed(u64),
    #[error("device {0:#x} is not mapped, or has no such event")]
    NoEvent(u32),
    #[error("the tables for MSIs have used up their share of the pool: raise extra-pool-kib")]
    MsiBudget,
    #[error("a module's code at {0:#x} is outside the kernel's window for it")]
    OutsideWindow(u64),
    #[error("a module's code at {0:#x} is on addresses that have been used before")]
    UsedBefore(u64),
    #[error("a module's data at {0:#x} is where code may be")]
    AmongCode(u64),
    #[error("its approval is from an earlier epoch, and void: approve it again")]
    EarlierEpoch,
}

impl From<Cause> for Error {
    fn from(cause: Cause) -> Self {
        Self::Unapproved(cause)
    }
}

impl From<alloc::collections::TryReserveError> for Error {
    fn from(_: alloc::collections::TryReserveError) -> Self {
        Self::NoMemory
    }
}
