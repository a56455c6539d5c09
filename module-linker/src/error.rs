//! Why a module was refused.

use alloc::collections::TryReserveError;

use xomvisor_abi::call::Cause;

use crate::approval::explain;

/// Why a module was refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs, reason = "the messages say it")]
pub enum Error {
    #[error(transparent)]
    Memory(#[from] xomvisor_memory::Error),
    #[error("{}", explain(*.0))]
    Unapproved(Cause),
    #[error("its approval is from an earlier epoch, and void: approve it again")]
    EarlierEpoch,
}

impl From<Cause> for Error {
    fn from(cause: Cause) -> Self {
        Self::Unapproved(cause)
    }
}

impl From<TryReserveError> for Error {
    fn from(error: TryReserveError) -> Self {
        Self::Memory(error.into())
    }
}
