//! Everything that runs after boot. Each trap is decoded into a value, judged, and then carried out
//! or refused.

mod abort;
mod call;
mod dma;
mod failure;
mod gic;
mod halt;
mod link;
mod lockdown;
mod psci;
mod register;
mod seal;
mod user_keys;
mod violation;

use aarch64_cpu::registers::{ESR_EL2, Readable};
use xomvisor_abi::call::{HVC_KEYS_OFF, HVC_KEYS_ON};
use xomvisor_policy::trap::Trap;

use self::violation::Violation;
use crate::arch::el1;
use crate::arch::frame::Frame;
use crate::guest::Guest;

/// Handles one synchronous exception from the guest.
pub extern "C" fn handle(frame: &mut Frame) {
    let guest = Guest::get();
    let count = &guest.cpu().counters;
    let (counter, outcome) = match Trap::decode(ESR_EL2.get()) {
        Trap::Hvc(HVC_KEYS_OFF) => (&count.user_keys, user_keys::turn_off(guest)),
        Trap::Hvc(HVC_KEYS_ON) => (&count.user_keys, user_keys::turn_on(guest)),
        Trap::Hvc(immediate) => (&count.calls, call::serve(guest, immediate, frame)),
        Trap::Smc(immediate) => {
            // Unlike HVC, a trapped SMC returns to itself.
            el1::skip_instruction();
            (&count.calls, call::serve(guest, immediate, frame))
        }
        Trap::Read(name, target) => {
            (&count.registers, register::read(name).map(|value| frame.set(target, value)))
        }
        Trap::Write(name, source) => {
            (&count.registers, register::write(guest, name, frame.get(source)))
        }
        Trap::Abort(abort) => (&count.aborts, abort::resolve(guest, abort, frame)),
        Trap::Other(class) => (&count.registers, Err(Violation::Unsupported(class))),
    };
    counter.increment();
    if let Err(violation) = outcome {
        violation.refuse(guest);
    }
    dma::report_now_and_then(guest);
}
