//! Decoding exits, and what the guest gets for a refused one.

use proptest::prelude::*;
use xomvisor_policy::fields::KEY_ENABLES;
use xomvisor_policy::inject::{Entry, Fault};
use xomvisor_policy::key_enables::enables_to_clear;
use xomvisor_policy::sysreg::SysReg;
use xomvisor_policy::trap::{Access, Cause, TTBR0_WRITE, Trap};

const KERNEL: u64 = 0xffff_8000_0000_0000;
const SPAN: u64 = 1 << 23;

#[test]
fn calls_and_register_accesses_decode() {
    assert_eq!(Trap::decode(0x5a00_0002), Trap::Hvc(2));
    assert_eq!(Trap::decode(0x5e00_ffff), Trap::Smc(0xffff));
    assert_eq!(Trap::decode(TTBR0_WRITE.into()), Trap::Write(SysReg::TTBR0_EL1, 0));
    assert_eq!(Trap::decode(0x6232_0860), Trap::Write(SysReg::TTBR1_EL1, 3));
    assert_eq!(Trap::decode(0x6236_03ef), Trap::Read(SysReg::ID_AA64MMFR3_EL1, 31));
    assert_eq!(Trap::decode(0x0600_0000), Trap::Other(1));
}

#[test]
fn aborts_decode() {
    let decode = |esr| match Trap::decode(esr) {
        Trap::Abort(abort) => (abort.access, abort.cause, abort.in_walk, abort.cache_maintenance),
        other => panic!("{other:?}"),
    };
    assert_eq!(decode(0x9200_000f), (Access::Read, Cause::Permission, false, false));
    assert_eq!(decode(0x9200_0145), (Access::Write, Cause::Translation, false, true));
    assert_eq!(decode(0x8200_018d), (Access::Execute, Cause::Permission, true, false));
    assert_eq!(decode(0x9200_0021), (Access::Read, Cause::Other, false, false));
}

#[test]
fn only_a_plain_access_names_its_register() {
    let register = |esr| match Trap::decode(esr) {
        Trap::Abort(abort) => abort.transfer,
        other => panic!("{other:?}"),
    };
    assert_eq!(
        [0x9387_004f, 0x93c7_004f, 0x9287_004f, 0x9347_004f].map(register),
        [Some((7, 4)), Some((7, 8)), None, None]
    );
}

#[test]
fn registers_and_accesses_have_names() {
    assert_eq!(
        format!("{} {}", SysReg::TCR_EL1, SysReg::new(3, 7, 15, 14, 6)),
        "TCR_EL1 S3_7_C15_C14_6"
    );
    assert_eq!(
        [Access::Read, Access::Write, Access::Execute].map(|access| access.to_string()),
        ["read", "write", "execution"]
    );
}

#[test]
fn the_feature_registers_are_those_that_tid3_traps() {
    assert_eq!((0..=u16::MAX).filter(|number| SysReg(*number).is_feature_id()).count(), 56);
}

#[test]
fn a_fault_masks_nmis_as_sctlr_says() {
    let allint =
        |bits: u64| Fault::Undefined.take(0b00101, SPAN | bits << 61, false).pstate & 1 << 13 != 0;
    assert_eq!([0b00, 0b01, 0b10, 0b11].map(allint), [false, true, false, false]);
}

#[test]
fn a_fault_goes_to_the_vector_for_where_it_came_from() {
    for (mode, vector) in [(0b00100, 0), (0b00101, 0x200), (0b00000, 0x400), (0b10000, 0x600)] {
        assert_eq!(
            Fault::Undefined.take(mode, SPAN, false),
            Entry { esr: 0x0200_0000, vector, pstate: 0x3c5 }
        );
    }
}

#[test]
fn only_the_kernel_on_a_kernel_address_gets_a_permission_fault() {
    let esr = |access, address, mode| Fault::Abort(access, address).take(mode, SPAN, false).esr;
    assert_eq!(
        [Access::Read, Access::Write, Access::Execute].map(|access| esr(access, KERNEL, 5)),
        [0x9600_000f, 0x9600_004f, 0x8600_000f]
    );
    assert_eq!(
        [esr(Access::Read, 0, 5), esr(Access::Write, KERNEL, 0), esr(Access::Execute, 0, 0x10)],
        [0x9600_0010, 0x9200_0050, 0x8200_0010]
    );
}

#[test]
fn the_handlers_pstate_follows_the_architecture() {
    let pstate = |from, sctlr, mte| Fault::Undefined.take(from, sctlr, mte).pstate;
    assert_eq!(pstate(0xffff_ffe5, SPAN, false), 0xf140_03c5, "NZCV, DIT and PAN are kept");
    assert_eq!(pstate(5, 0, false), 0x0040_03c5, "PAN is set unless SPAN is");
    assert_eq!(pstate(5 | 1 << 22, 0, false), 0x0040_03c5);
    assert_eq!(
        pstate(5, SPAN | 1 << 44, true),
        0x0200_13c5,
        "SSBS comes from DSSBS, and TCO is set"
    );
}

#[test]
fn each_flag_names_one_key() {
    assert_eq!(
        [31, 30, 29, 28].map(|flag| enables_to_clear(1 << flag, 0).unwrap().ilog2()),
        [31, 30, 27, 13]
    );
}

proptest! {
    #[test]
    fn keys_go_off_only_for_el0_and_nothing_else_does(caller: u64, target: u64) {
        let cleared = enables_to_clear(caller, target);
        prop_assert_eq!(cleared.is_some(), target & 0xf == 0);
        prop_assert_eq!(cleared.unwrap_or(0) & !KEY_ENABLES, 0);
    }
}
