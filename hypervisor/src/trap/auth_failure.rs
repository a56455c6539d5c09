//! Failed authentications. To count them keeps signatures from being guessed.

use aarch64_cpu::registers::*;
use spin::mutex::TicketMutex;
use xomvisor_abi::call::Status;
use xomvisor_abi::descriptor::FLAG_REPORTS;
use xomvisor_abi::failure::{Arrival, Kind, Verdict};
use xomvisor_policy::failure::{Exception, Finding, resumed_state};
use xomvisor_policy::failure_log::FailureLog;

use super::{last_words, violation};
use crate::arch::guest_registers::GuestRegisters;
use crate::arch::{cpu, vhe};
use crate::drivers::logger;
use crate::guest::Guest;

/// The register in which the kernel says how a failure has arrived, and gets the verdict.
const X18: usize = 18;

pub static FAILURES: TicketMutex<FailureLog> = TicketMutex::new(FailureLog::EMPTY);

/// Whether the kernel hands its failures over with all of its registers.
pub fn takes_reports(guest: &Guest) -> bool {
    guest.kernel.is_some_and(|kernel| kernel.parts.flags & FLAG_REPORTS != 0)
}

/// Counts a failure of which only the place is known. At the limit, the machine halts at once.
pub fn count(guest: &Guest, pc: u64) -> Status {
    if judge(guest, &Finding::at(Kind::Other, pc)) == Verdict::Last {
        last_words::end(guest, pc, &"the kernel cannot report that one");
    }
    Status::Ok
}

/// Deals with the failure in which the exception that the kernel has just taken began.
pub fn examine(guest: &Guest, registers: &mut GuestRegisters) {
    let state = guest.state.lock();
    let exception = Exception {
        arrival: Arrival::from_number(registers.x[X18]).unwrap_or(Arrival::Error),
        syndrome: vhe::esr::get(),
        pc: vhe::elr::get(),
        tcr: vhe::tcr::get(),
        x: &registers.x,
        memory: &state.memory,
    };
    let mut finding = exception.examine();
    drop(state);

    let pstate = resumed_state(vhe::spsr::get());
    if pstate.is_none() {
        finding.repair = None;
    }
    let verdict = judge(guest, &finding);
    registers.x[X18] = verdict as u64;
    match (verdict, finding.repair, pstate) {
        // This is all of audit mode. The kernel has no code that could carry on by itself.
        (Verdict::LetThrough, Some(repair), Some(pstate)) => {
            registers.x[X18] = 0;
            if let Some((register, value)) = repair.register {
                registers.set(register, value);
            }
            ELR_EL2.set(repair.pc);
            SPSR_EL2.set(pstate);
        }
        (Verdict::Last, ..) => last_words::begin(guest, finding.place()),
        _ => {}
    }
}

/// Counts and logs a failure, and says what becomes of it.
fn judge(guest: &Guest, finding: &Finding) -> Verdict {
    let mut failures = FAILURES.lock();
    let entry = failures.add(finding, &guest.settings);
    let (count, sites) = (failures.counted(), failures.site_count());
    drop(failures);
    if !entry.is_reported {
        return entry.verdict;
    }

    let limit = guest.settings.failure_limit;
    let cpu = cpu::index();
    let pc = finding.place();
    match entry.verdict {
        Verdict::Null => {}
        Verdict::LetThrough if sites == FailureLog::SITES => {
            log::warn!("audit mode has reported {sites} sites, and only counts any more");
        }
        Verdict::LetThrough if violation::may_log(guest) => {
            log::warn!("audit mode lets a wrong signature through, at pc {pc:#x} on CPU {cpu}");
        }
        Verdict::LetThrough => {}
        _ if count >= limit || violation::may_log(guest) => {
            log::warn!(
                "pointer authentication failure {count} of {limit}, at pc {pc:#x} on CPU {cpu}"
            );
        }
        _ => {}
    }
    logger::call_printer();
    entry.verdict
}
