//! The guest's registers, as EL2 reads and writes them on its behalf.

use aarch64_cpu::registers::*;
use xomvisor_abi::PAGE_SIZE;
use xomvisor_policy::fields::{PSTATE, SCTLR_MMU_OFF};
use xomvisor_policy::inject::Fault;
use xomvisor_policy::lock::Mmu;
use xomvisor_policy::mask;
use xomvisor_policy::sysreg::SysReg;

use super::features::Features;
use super::indexed;

core::arch::global_asm!(include_str!("walk.S"), FAULTED = const mask!(PAR_EL1::F));

unsafe extern "C" {
    safe fn walk_guest_tables(address: u64) -> u64;
}

/// Puts the guest's registers as they are on a CPU that has just been powered on.
pub fn reset(cpu: Features, vectors: u64) {
    SCTLR_EL1.set(SCTLR_MMU_OFF);
    VBAR_EL1.set(vectors);
    msr!("mdscr_el1", 0);
    if cpu.pauth {
        msr!("s3_0_c2_c1_0", 0); // APIAKeyLo_EL1
        msr!("s3_0_c2_c1_1", 0); // APIAKeyHi_EL1
        msr!("s3_0_c2_c1_2", 0); // APIBKeyLo_EL1
        msr!("s3_0_c2_c1_3", 0); // APIBKeyHi_EL1
        msr!("s3_0_c2_c2_2", 0); // APDBKeyLo_EL1
        msr!("s3_0_c2_c2_3", 0); // APDBKeyHi_EL1
    }
}

/// This CPU's values of the registers that the lock covers.
pub fn mmu() -> Mmu {
    Mmu([MAIR_EL1.get(), mrs!("amair_el1"), TCR_EL1.get(), TTBR1_EL1.get(), SCTLR_EL1.get()])
}

/// Carries out a trapped write. `None` for a register that we do not know.
pub fn write(register: SysReg, value: u64) -> Option<()> {
    match register {
        SysReg::SCTLR_EL1 => SCTLR_EL1.set(value),
        SysReg::TTBR0_EL1 => TTBR0_EL1.set(value),
        SysReg::TTBR1_EL1 => TTBR1_EL1.set(value),
        SysReg::TCR_EL1 => TCR_EL1.set(value),
        SysReg::AFSR0_EL1 => msr!("afsr0_el1", value),
        SysReg::AFSR1_EL1 => msr!("afsr1_el1", value),
        SysReg::ESR_EL1 => ESR_EL1.set(value),
        SysReg::FAR_EL1 => FAR_EL1.set(value),
        SysReg::MAIR_EL1 => MAIR_EL1.set(value),
        SysReg::AMAIR_EL1 => msr!("amair_el1", value),
        SysReg::CONTEXTIDR_EL1 => msr!("contextidr_el1", value),
        SysReg::VBAR_EL1 => VBAR_EL1.set(value),
        SysReg::MDSCR_EL1 => msr!("mdscr_el1", value),
        _ => indexed::write_comparator(register, value)?,
    }
    Some(())
}

/// Carries out a trapped read. `None` for a register that we do not know.
pub fn read(register: SysReg) -> Option<u64> {
    match register {
        SysReg::MDSCR_EL1 => Some(mrs!("mdscr_el1")),
        SysReg::ACTLR_EL1 => Some(mrs!("actlr_el1")),
        _ => indexed::read_feature_id(register).or_else(|| indexed::read_comparator(register)),
    }
}

/// The physical address that the guest's tables give `address` now, for a read at EL1.
pub fn translate(address: u64) -> Option<u64> {
    let result = walk_guest_tables(address);
    let faulted = PAR_EL1::F.is_set(result);
    let page = PAR_EL1::PA.read(result) * PAGE_SIZE;
    (!faulted).then_some(page + address % PAGE_SIZE)
}

/// Makes the guest take `fault` at the instruction that trapped.
pub fn inject(fault: Fault, cpu: Features) {
    let entry = fault.take(SPSR_EL2.get(), SCTLR_EL1.get(), cpu.mte != 0);
    if let Fault::Abort(_, address) = fault {
        FAR_EL1.set(address);
    }
    ESR_EL1.set(entry.esr);
    ELR_EL1.set(ELR_EL2.get());
    SPSR_EL1.set(SPSR_EL2.get());
    ELR_EL2.set(vector_table() + entry.vector);
    SPSR_EL2.set(entry.pstate);
}

/// VBAR_EL1 without its RES0 bits, which some CPUs store.
pub fn vector_table() -> u64 {
    VBAR_EL1.get() & !(VECTOR_TABLE_SIZE - 1)
}

/// The size and alignment of a vector table.
pub const VECTOR_TABLE_SIZE: u64 = 0x800;

/// Resumes the guest after the instruction that trapped, as if it had completed.
pub fn skip_instruction() {
    ELR_EL2.set(ELR_EL2.get().wrapping_add(4));
    // Completing an instruction uses up a pending branch-target check, and a single step.
    let completed = PSTATE::BTYPE::CLEAR + PSTATE::SS::CLEAR;
    SPSR_EL2.set(completed.modify(SPSR_EL2.get()));
}
