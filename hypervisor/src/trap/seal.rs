//! The hypercalls that change sealed memory: how their errors reach the guest and the log.

use xomvisor_abi::call::{LaterCause, Status};
use xomvisor_memory::{Error, GuestMemory};

use super::violation;
use crate::guest::{Board, Guest};

/// Returns the status, and the value for x1.
pub fn attempt(
    guest: &Guest,
    operation: impl FnOnce(&mut GuestMemory<Board>) -> Result<(), Error>,
) -> (Status, u64) {
    let outcome = operation(&mut guest.state.lock().memory);
    answer(guest, outcome)
}

/// The same, for an operation that is over. The caller must not hold the lock.
pub fn answer(guest: &Guest, outcome: Result<(), Error>) -> (Status, u64) {
    let Err(error) = outcome else { return (Status::Ok, 0) };
    match error {
        Error::NotSealed | Error::Denied => {}
        Error::Jump(_) => {
            violation::report(guest, &format_args!("change of a static key: {error}"))
        }
        Error::Needed(_) => violation::report(guest, &error),
        _ if is_misplaced(error) => violation::report(guest, &error),
        _ if violation::may_log(guest) => log::warn!("module refused: {error}"),
        _ => {}
    }
    let detail = match error {
        Error::Rejected(address, _) => address,
        Error::Unapproved(cause) => cause as u64,
        Error::EarlierEpoch => LaterCause::Epoch as u64,
        _ if is_misplaced(error) => LaterCause::Address as u64,
        _ => 0,
    };
    (status(error), detail)
}

pub fn status(error: Error) -> Status {
    match error {
        Error::NoMemory => Status::NoMemory,
        Error::Rejected(..) => Status::Rejected,
        Error::NotSealed => Status::NotSealed,
        Error::Denied | Error::Needed(_) => Status::Denied,
        Error::Unapproved(_) | Error::EarlierEpoch => Status::Unapproved,
        _ if is_misplaced(error) => Status::Unapproved,
        _ => Status::Invalid,
    }
}

/// Whether a module was put where the kernel's own allocator never puts one.
fn is_misplaced(error: Error) -> bool {
    matches!(error, Error::OutsideWindow(_) | Error::UsedBefore(_) | Error::AmongCode(_))
}
