//! The hypercalls for approved modules.

use xomvisor_abi::call::{LaterCause, Modules, Status};
use xomvisor_memory::Virtual;
use xomvisor_module_linker::approval::Approval;
use xomvisor_module_linker::{Error, Step, ToSign, read_head, read_request};

use super::answer::Answer;
use super::seal_calls;
use crate::guest::Guest;

/// Lets the kernel refuse a file before it acts on anything in it. It grants nothing.
pub fn check(guest: &Guest, manifest: Virtual, size: u64) -> Answer {
    match judge(guest, manifest, size) {
        Ok(_) => Status::Ok.into(),
        Err(error) => refuse(guest, error),
    }
}

pub fn start(guest: &Guest, request: Virtual) -> Answer {
    match judge_and_start(guest, request) {
        Ok(()) => Status::Ok.into(),
        Err(error) => refuse(guest, error),
    }
}

pub fn step(guest: &Guest, signed: u64) -> Answer {
    let step = {
        let state = &mut *guest.state.lock();
        state.linker.step(&mut state.memory, signed)
    };
    match step {
        Ok(Step::Done) => Status::Ok.into(),
        Ok(Step::More) => Status::More.into(),
        Ok(Step::Sign(pointer)) => ask_to_sign(pointer),
        Err(error) => refuse(guest, error),
    }
}

pub fn close(guest: &Guest) -> Answer {
    let mut state = guest.state.lock();
    let was_open = state.memory.admission.rule() != Modules::Deny;
    state.memory.admission.close();
    drop(state);
    if was_open {
        log::info!("modules: deny, from now on");
    }
    Status::Ok.into()
}

/// Checking the signature takes longer than any step, so it is done without the lock.
fn judge(guest: &Guest, manifest: Virtual, size: u64) -> Result<Approval, Error> {
    let head = read_head(&guest.state.lock().memory, manifest, size)?;
    if guest.trust.has_voided(&head) {
        return Err(Error::EarlierEpoch);
    }
    Ok(guest.trust.judge(head, size)?)
}

fn judge_and_start(guest: &Guest, request: Virtual) -> Result<(), Error> {
    let request = read_request(&guest.state.lock().memory, request)?;
    let approval = judge(guest, Virtual(request.manifest), request.size)?;
    let state = &mut *guest.state.lock();
    state.linker.start(&mut state.memory, approval, request)
}

fn ask_to_sign(pointer: ToSign) -> Answer {
    let status = if pointer.is_data { Status::SignData } else { Status::SignCode };
    // The kernel stores the result itself if it is told where.
    let place = if pointer.is_sealed { 0 } else { pointer.place.0 };
    Answer::new(status, pointer.address.0).with_more(pointer.modifier, place)
}

/// The caller must not hold the lock.
fn refuse(guest: &Guest, error: Error) -> Answer {
    let cause = match error {
        Error::Memory(error) => return seal_calls::refuse(guest, error),
        Error::Unapproved(cause) => cause as u64,
        Error::EarlierEpoch => LaterCause::Epoch as u64,
    };
    seal_calls::log_refused_module(guest, &error);
    Answer::new(Status::Unapproved, cause)
}
