//! The hypercalls that change sealed memory: how their errors reach the guest and the log.

use xomvisor_abi::call::Status;
use xomvisor_memory::{Error, GuestMemory};

use super::violation;
use crate::guest::{Board, Guest};

/// Returns the status, and the value for x1.
pub fn attempt(
    guest: &Guest,
    operation: impl FnOnce(&mut GuestMemory<Board>) -> Result<(), Error>,
) -> (Status, u64) {
    let outcome = operation(&mut guest.state.lock().memory);
    let Err(error) = outcome else { return (Status::Ok, 0) };
    match error {
        Error::NotSealed => {}
        Error::Jump(_) => {
            violation::report(guest, &format_args!("change of a static key: {error}"))
        }
        _ if violation::may_log(guest) => log::warn!("module refused: {error}"),
        _ => {}
    }
    (status(error), if let Error::Rejected(address, _) = error { address } else { 0 })
}

pub fn status(error: Error) -> Status {
    match error {
        Error::NoMemory => Status::NoMemory,
        Error::Rejected(..) => Status::Rejected,
        Error::NotSealed => Status::NotSealed,
        _ => Status::Invalid,
    }
}
