//! The signatures that the threat model lets the adversary have.
//!
//! A routine's arguments have been in writable memory. So an interrupt that comes before it can
//! mask any gives the adversary nothing new, even if the routine goes on to sign them.

use super::finding::Finding;
use super::instruction::Set;
use super::machine::Exception;
use super::trial::Harm;

/// A landing pad, a read of DAIF, and the instruction that masks it.
const BEFORE_MASKING: u64 = 3 * 4;

/// Each is a routine, the arguments that it signs, and why that is no forgery.
const SIGNED_ARGUMENTS: [(&str, Set, &str); 2] = [
    (
        "xom_sign_new_task",
        0b1111,
        "its stack is made a whole one, and its function is signed already",
    ),
    ("cpu_switch_to", 0b1, "it binds the true SP to whichever task it is said to leave"),
];

/// The routine and the reason, if a finding is one of these.
pub fn reason(finding: &Finding) -> Option<(&'static str, &'static str)> {
    let Some((place, Exception::Interrupt)) = &finding.exception else { return None };
    if finding.harm != Harm::Signature || finding.forged.is_some() || place.offset >= BEFORE_MASKING
    {
        return None;
    }
    let (routine, arguments, reason) =
        SIGNED_ARGUMENTS.into_iter().find(|(routine, ..)| *routine == place.routine)?;
    (finding.through & !arguments == 0).then_some((routine, reason))
}
