//! The guest's registers, as EL2 reads and writes them on its behalf.

use aarch64_cpu::registers::*;
use xomvisor_abi::PAGE_SIZE;
use xomvisor_memory::{Physical, Virtual};
use xomvisor_policy::fields::{PSTATE, SCTLR_MMU_OFF};
use xomvisor_policy::inject::Fault;
use xomvisor_policy::mask;
use xomvisor_policy::register_lock::Mmu;
use xomvisor_policy::sysreg::SysReg;

use super::features::Features;
use super::{indexed_registers, vhe};

core::arch::global_asm!(include_str!("walk.S"), FAULTED = const mask!(PAR_EL1::F));

unsafe extern "C" {
    safe fn walk_guest_tables(address: u64) -> u64;
}

/// Puts the guest's registers as they are on a CPU that has just been powered on.
pub fn reset(cpu: Features, vectors: u64) {
    vhe::sctlr::set(SCTLR_MMU_OFF);
    vhe::vbar::set(vectors);
    MDSCR_EL1.set(0);
    if cpu.pauth {
        // SAFETY: this CPU has pointer authentication.
        unsafe { clear_kernel_keys() };
    }
}

/// The assembler knows these registers only where the feature is enabled.
#[target_feature(enable = "paca,pacg")]
fn clear_kernel_keys() {
    APIAKEYLO_EL1.set(0);
    APIAKEYHI_EL1.set(0);
    APIBKEYLO_EL1.set(0);
    APIBKEYHI_EL1.set(0);
    APDBKEYLO_EL1.set(0);
    APDBKEYHI_EL1.set(0);
}

/// This CPU's values of the registers that the lock covers.
pub fn mmu() -> Mmu {
    Mmu {
        mair: vhe::mair::get(),
        amair: vhe::amair::get(),
        tcr: vhe::tcr::get(),
        ttbr1: vhe::ttbr1::get(),
        sctlr: vhe::sctlr::get(),
    }
}

/// Loads the registers that the lock covers. SCTLR_EL1 is last because it puts the others into effect.
pub fn set_mmu(mmu: Mmu) {
    vhe::mair::set(mmu.mair);
    vhe::amair::set(mmu.amair);
    vhe::tcr::set(mmu.tcr);
    vhe::ttbr1::set(mmu.ttbr1);
    vhe::sctlr::set(mmu.sctlr);
}

/// Carries out a trapped write. Returns false for a register that we do not know.
#[must_use]
pub fn write(register: SysReg, value: u64) -> bool {
    match register {
        SysReg::SCTLR_EL1 => vhe::sctlr::set(value),
        SysReg::TTBR0_EL1 => vhe::ttbr0::set(value),
        SysReg::TTBR1_EL1 => vhe::ttbr1::set(value),
        SysReg::TCR_EL1 => vhe::tcr::set(value),
        SysReg::AFSR0_EL1 => vhe::afsr0::set(value),
        SysReg::AFSR1_EL1 => vhe::afsr1::set(value),
        SysReg::ESR_EL1 => vhe::esr::set(value),
        SysReg::FAR_EL1 => vhe::far::set(value),
        SysReg::MAIR_EL1 => vhe::mair::set(value),
        SysReg::AMAIR_EL1 => vhe::amair::set(value),
        SysReg::CONTEXTIDR_EL1 => vhe::contextidr::set(value),
        SysReg::VBAR_EL1 => vhe::vbar::set(value),
        SysReg::MDSCR_EL1 => MDSCR_EL1.set(value),
        _ => return indexed_registers::write_comparator(register, value),
    }
    true
}

/// Carries out a trapped read. `None` for a register that we do not know.
pub fn read(register: SysReg) -> Option<u64> {
    match register {
        SysReg::MDSCR_EL1 => Some(MDSCR_EL1.get()),
        SysReg::ACTLR_EL1 => Some(ACTLR_EL1.get()),
        _ if register.is_feature_id() => indexed_registers::read_feature_id(register),
        _ => indexed_registers::read_comparator(register),
    }
}

/// The physical address that the guest's tables give `address` now, for a read at EL1.
pub fn translate(address: Virtual) -> Option<Physical> {
    let result = walk_guest_tables(address.0);
    if PAR_EL1::F.is_set(result) {
        return None;
    }
    Some(Physical(PAR_EL1::PA.read(result) * PAGE_SIZE) + address.page_offset())
}

/// Makes the guest take `fault` at the instruction that trapped.
pub fn inject(fault: Fault, cpu: Features) {
    let entry = fault.take(SPSR_EL2.get(), vhe::sctlr::get(), cpu.mte != 0);
    if let Fault::Abort(_, address) = fault {
        vhe::far::set(address);
    }
    vhe::esr::set(entry.esr);
    vhe::elr::set(ELR_EL2.get());
    vhe::spsr::set(SPSR_EL2.get());
    ELR_EL2.set(vector_table() + entry.vector);
    SPSR_EL2.set(entry.pstate);
}

/// VBAR_EL1 without its RES0 bits, which some CPUs store.
pub fn vector_table() -> u64 {
    vhe::vbar::get() & !(VECTOR_TABLE_SIZE - 1)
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
