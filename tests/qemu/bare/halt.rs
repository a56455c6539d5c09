//! The hypercall by which a kernel gives up.

use xomvisor_abi::call::{Halt, LaterCall};
use xomvisor_tests::{Setup, assert_matches};

use super::*;

#[test]
fn halt_logs_its_cause_and_powers_off_whatever_its_argument() {
    for (reason, cause) in [
        (Halt::Marked as u64, "an exception came in code whose registers must not be saved"),
        (Halt::Entry as u64, "an exception came in the kernel's entry code"),
        (Halt::Overflow as u64, "the kernel's stack has overflowed"),
        (u64::MAX, "the kernel has asked for it"),
    ] {
        let log =
            Bare::locked(Setup::bare()).call_to_stop("call_hvc", &[LaterCall::Halt as u64, reason]);
        assert_matches(
            &log,
            &format!("error: exception on CPU 0: pc .*\n.*halting, because {cause}\n$"),
        );
    }
}
