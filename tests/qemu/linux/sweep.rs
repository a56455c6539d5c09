//! A sample of the sweep. `tests/long/` has all of it.

use xomvisor_tests::sweep::{self, Exception, Extent, Harm};
use xomvisor_tests::{NOP, Setup, built, replace_instruction};

/// `mov x18, #1`, which makes every exception fatal.
const MARK_AS_FATAL: (u32, u32) = (u32::MAX, 0xd280_0032);

#[test]
fn no_exception_in_a_sample_of_the_sweep_steers_the_kernel_or_shows_a_signature() {
    sweep::run(Setup::linux().without_fpac(), &built("vmlinux"), Extent::Sample).assert_clean();
}

#[test]
fn the_sweep_steers_a_kernel_that_resumes_a_fault_while_it_signs() {
    let routine = "xom_sign_new_task";
    let unguarded = Setup::linux()
        .edit_function(routine, |code| replace_instruction(code, MARK_AS_FATAL, 0, NOP));
    let report = sweep::run(unguarded, &built("vmlinux"), Extent::Only(&[routine]));
    report.assert_found(routine, Exception::Fault, Harm::Pc, Some(11));
    report.assert_found(routine, Exception::Fault, Harm::Signature, Some(1));
}
