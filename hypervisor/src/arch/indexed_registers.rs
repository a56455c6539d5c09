//! The two families of registers that are chosen at run time: feature IDs, and debug comparators.
//!
//! MRS and MSR name their register in the instruction itself. So each family is a table of
//! instructions, one for each register and each followed by a branch out, that we jump into.

use core::arch::asm;

use aarch64_cpu::registers::{ID_AA64DFR0_EL1, Readable};
use xomvisor_policy::sysreg::SysReg;

/// Runs the entry at `$index`. The table has `$instruction` for each of `$op2s` within each of `$crms`.
macro_rules! run_entry {
    ($index:expr, $value:ident, $instruction:literal, $crms:literal, $op2s:literal) => {
        asm!(
            "adr {entry}, 2f",
            "add {entry}, {entry}, {index}, lsl #3",
            "br {entry}",
            "2:",
            concat!(".irp crm, ", $crms),
            concat!(".irp op2, ", $op2s),
            $instruction,
            "b 3f",
            ".endr",
            ".endr",
            "3:",
            index = in(reg) u64::from($index),
            entry = out(reg) _,
            value = inout(reg) $value,
            options(nomem, nostack),
        )
    };
}

/// The same, for the 16 comparators with their four registers each.
macro_rules! run_comparator_entry {
    ($index:expr, $value:ident, $instruction:literal) => {
        run_entry!($index, $value, $instruction, "0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15", "4,5,6,7")
    };
}

/// Reads a feature register, if that is what `register` is.
pub fn read_feature_id(register: SysReg) -> Option<u64> {
    if !register.is_feature_id() {
        return None;
    }
    let [.., crm, op2] = register.parts();
    let index = (crm - 1) * 8 + op2;
    let mut value = 0;
    // SAFETY: CRm is 1 to 7 and op2 is 0 to 7, so the branch lands on one of the 56 reads. Every
    // register in that space can be read, as zero if it is unallocated.
    unsafe {
        run_entry!(
            index,
            value,
            "mrs {value}, s3_0_c0_c\\crm\\()_\\op2",
            "1,2,3,4,5,6,7",
            "0,1,2,3,4,5,6,7"
        )
    };
    Some(value)
}

/// Reads a breakpoint or watchpoint register, if this CPU has it.
pub fn read_comparator(register: SysReg) -> Option<u64> {
    let index = comparator_index(register)?;
    let mut value = 0;
    // SAFETY: the index is below 64, and this CPU has the register.
    unsafe { run_comparator_entry!(index, value, "mrs {value}, s2_0_c0_c\\crm\\()_\\op2") };
    Some(value)
}

/// Writes a breakpoint or watchpoint register, if this CPU has it. Returns whether it has.
pub fn write_comparator(register: SysReg, mut _value: u64) -> bool {
    let Some(index) = comparator_index(register) else { return false };
    // SAFETY: the index is below 64, and this CPU has the register. With MDCR_EL2.TDE clear, no
    // debug exception can come from EL2.
    unsafe { run_comparator_entry!(index, _value, "msr s2_0_c0_c\\crm\\()_\\op2, {value}") };
    true
}

fn comparator_index(register: SysReg) -> Option<u16> {
    let (number, kind) = register.comparator()?;
    let is_breakpoint = kind < 2;
    let count_field = if is_breakpoint { ID_AA64DFR0_EL1::BRPs } else { ID_AA64DFR0_EL1::WRPs };
    // The field holds the count less one.
    let highest = ID_AA64DFR0_EL1.read(count_field);
    if u64::from(number) > highest {
        return None;
    }
    Some(number * 4 + kind)
}
