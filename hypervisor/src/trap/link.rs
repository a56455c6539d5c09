//! The hypercalls for approved modules.

use xomvisor_abi::call::{Modules, Status};
use xomvisor_memory::approval::Approval;
use xomvisor_memory::{Error, Step};

use super::seal;
use crate::guest::Guest;

/// The signature takes longer than a page, so it is checked without the lock.
fn judge(guest: &Guest, manifest: u64, size: u64) -> Result<Approval, Error> {
    let head = guest.state.lock().memory.read_head(manifest, size)?;
    if guest.trust.has_voided(&head) {
        return Err(Error::EarlierEpoch);
    }
    Ok(guest.trust.judge(head, size)?)
}

/// Lets the kernel refuse a file before it acts on anything in it. It grants nothing.
pub fn check(guest: &Guest, manifest: u64, size: u64) -> (Status, u64) {
    seal::answer(guest, judge(guest, manifest, size).map(drop))
}

pub fn start(guest: &Guest, request: u64) -> (Status, u64) {
    let request = guest.state.lock().memory.read_request(request);
    let started = request.and_then(|request| {
        let approval = judge(guest, request.manifest, request.size)?;
        guest.state.lock().memory.start_link(approval, request)
    });
    seal::answer(guest, started)
}

/// `more` is x2 and x3.
pub fn step(guest: &Guest, signed: u64, more: &mut [u64]) -> (Status, u64) {
    let step = guest.state.lock().memory.link_step(signed);
    match step {
        Ok(Step::More) => (Status::More, 0),
        Ok(Step::Sign(pointer)) => {
            more.copy_from_slice(&[
                pointer.modifier,
                if pointer.is_sealed { 0 } else { pointer.place },
            ]);
            (if pointer.is_data { Status::SignData } else { Status::SignCode }, pointer.address)
        }
        Ok(Step::Done) | Err(_) => seal::answer(guest, step.map(drop)),
    }
}

pub fn close(guest: &Guest) -> (Status, u64) {
    let mut state = guest.state.lock();
    let was_open = state.memory.modules() != Modules::Deny;
    state.memory.close_modules();
    drop(state);
    if was_open {
        log::info!("modules: deny, from now on");
    }
    (Status::Ok, 0)
}
