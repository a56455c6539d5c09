//! All that depends on HCR_EL2.E2H, which is set only on a CPU that allows nothing else.
//!
//! With it, EL2's own controls have EL1's layouts, and the names of most of EL1's registers reach EL2's own. So the
//! guest's must be reached through this module. `entry/vectors.S` has a short path for each case.

use aarch64_cpu::registers::{HCR_EL2, Readable, TCR_EL1, TCR_EL2};
use tock_registers::register_bitfields;
use xomvisor_memory::Own;
use xomvisor_policy::mask;

use super::features::Features;

register_bitfields![u64,
    /// CPTR_EL2 without E2H, whose bits trap, and with it, whose fields allow.
    CPTR [TZ 8, TSM 12],
    HOST_CPTR [
        ZEN OFFSET(16) NUMBITS(2) [],
        FPEN OFFSET(20) NUMBITS(2) [],
        SMEN OFFSET(24) NUMBITS(2) [],
    ],
    /// CNTHCTL_EL2 in both cases.
    TIMERS [EL1PCTEN 0, EL1PCEN 1],
    HOST_TIMERS [EL1PCTEN 10, EL1PTEN 11],
    /// What a descriptor has in a regime with an EL0.
    HOST_DESCRIPTOR [EL0_ACCESS 6, PXN 53, UXN 54],
];

/// The bits that are RES1 without E2H.
const CPTR_RES1: u64 = 0x22ff;
const TCR_RES1: u64 = 0x8080_0000;

/// Whether it is set. `entry/warm.S` has decided that.
pub fn is_on() -> bool {
    HCR_EL2.is_set(HCR_EL2::E2H)
}

/// The value of TCR_EL2 for the hypervisor's own map.
pub fn translation_control(address_bits: u8, cpu: Features) -> u64 {
    // These fields are the same in both layouts.
    let walks = TCR_EL2::T0SZ.val(64 - u64::from(address_bits))
        + TCR_EL2::TG0::KiB_4
        + TCR_EL2::SH0::Inner
        + TCR_EL2::ORGN0::WriteBack_ReadAlloc_WriteAlloc_Cacheable
        + TCR_EL2::IRGN0::WriteBack_ReadAlloc_WriteAlloc_Cacheable;
    if !is_on() {
        return (walks + TCR_EL2::PS.val(cpu.pa_range)).value | TCR_RES1;
    }
    let no_upper_half = TCR_EL1::EPD1::DisableTTBR1Walks
        + TCR_EL1::T1SZ.val(64 - u64::from(address_bits))
        + TCR_EL1::TG1::KiB_4;
    walks.value | (no_upper_half + TCR_EL1::IPS.val(cpu.pa_range)).value
}

/// The attributes of a page in that map. With E2H, the bit that forbids execution at EL2 is another.
pub fn own_attributes(kind: Own) -> u64 {
    let attributes = kind.stage1();
    if !is_on() {
        return attributes;
    }
    let not_for_el0 = HOST_DESCRIPTOR::EL0_ACCESS::CLEAR + HOST_DESCRIPTOR::UXN::SET;
    (not_for_el0 + HOST_DESCRIPTOR::PXN.val((kind != Own::Code).into())).modify(attributes)
}

/// The value of CPTR_EL2 that traps no floating point, and SVE and SME only as asked.
pub fn vector_traps(allows_sve: bool, allows_sme: bool) -> u64 {
    if !is_on() {
        // These two traps are RES1 on a CPU without the unit.
        return CPTR_RES1
            | (CPTR::TZ.val((!allows_sve).into()) + CPTR::TSM.val((!allows_sme).into())).value;
    }
    let allow = |is_allowed: bool| if is_allowed { 0b11 } else { 0 };
    (HOST_CPTR::FPEN::SET
        + HOST_CPTR::ZEN.val(allow(allows_sve))
        + HOST_CPTR::SMEN.val(allow(allows_sme)))
    .value
}

/// The value of CNTHCTL_EL2 that gives the guest the physical counter and timer.
pub fn timer_access() -> u64 {
    if is_on() {
        mask!(HOST_TIMERS::EL1PCTEN, HOST_TIMERS::EL1PTEN)
    } else {
        mask!(TIMERS::EL1PCTEN, TIMERS::EL1PCEN)
    }
}

/// Defines a module for each of the guest's registers, given its own name and the encoding of its alias for EL2.
macro_rules! guest_registers {
    ($($module:ident: $name:literal, $alias:literal;)*) => {$(
        #[allow(dead_code, reason = "some are only written")]
        pub mod $module {
            pub fn get() -> u64 {
                if crate::arch::vhe::is_on() { mrs!($alias) } else { mrs!($name) }
            }

            pub fn set(value: u64) {
                if crate::arch::vhe::is_on() { msr!($alias, value) } else { msr!($name, value) }
            }
        }
    )*};
}

guest_registers! {
    sctlr: "sctlr_el1", "s3_5_c1_c0_0";
    ttbr0: "ttbr0_el1", "s3_5_c2_c0_0";
    ttbr1: "ttbr1_el1", "s3_5_c2_c0_1";
    tcr: "tcr_el1", "s3_5_c2_c0_2";
    spsr: "spsr_el1", "s3_5_c4_c0_0";
    elr: "elr_el1", "s3_5_c4_c0_1";
    afsr0: "afsr0_el1", "s3_5_c5_c1_0";
    afsr1: "afsr1_el1", "s3_5_c5_c1_1";
    esr: "esr_el1", "s3_5_c5_c2_0";
    far: "far_el1", "s3_5_c6_c0_0";
    mair: "mair_el1", "s3_5_c10_c2_0";
    amair: "amair_el1", "s3_5_c10_c3_0";
    vbar: "vbar_el1", "s3_5_c12_c0_0";
    contextidr: "contextidr_el1", "s3_5_c13_c0_1";
}
