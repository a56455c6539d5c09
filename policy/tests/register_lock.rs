//! The register lock.

use proptest::prelude::*;
use xomvisor_policy::fields::SCTLR_MMU_OFF;
use xomvisor_policy::register_lock::{Lock, Mmu, Verdict, starts_user_space};
use xomvisor_policy::sysreg::SysReg;

/// A Linux with 39-bit addresses.
const LINUX: Mmu = Mmu {
    mair: 0x0004_0044_ffff,
    amair: 0,
    tcr: 0x0000_0134_b559_3519,
    ttbr1: 0x0002_0000_4060_1000,
    sctlr: 0x0200_0018_fc74_f99d,
};
const STARTING: Mmu =
    Mmu { mair: 1, amair: 2, tcr: 0x10, ttbr1: 0x0007_0000_0000_4001, sctlr: SCTLR_MMU_OFF };

/// `mmu`, with `value` in one register.
fn with(mmu: Mmu, register: SysReg, value: u64) -> Mmu {
    match register {
        SysReg::MAIR_EL1 => Mmu { mair: value, ..mmu },
        SysReg::AMAIR_EL1 => Mmu { amair: value, ..mmu },
        SysReg::TCR_EL1 => Mmu { tcr: value, ..mmu },
        SysReg::TTBR1_EL1 => Mmu { ttbr1: value, ..mmu },
        SysReg::SCTLR_EL1 => Mmu { sctlr: value, ..mmu },
        _ => panic!("{register} is not covered"),
    }
}

fn lock() -> Lock {
    Lock::new(LINUX).unwrap()
}

fn free_bits(register: SysReg) -> Vec<u32> {
    let passes = |bit: &u32| {
        let value = LINUX.get(register).unwrap() ^ 1 << bit;
        lock().judge(LINUX, register, value) == Verdict::Write(value)
    };
    (0..64).filter(passes).collect()
}

#[test]
fn exactly_the_documented_bits_stay_free() {
    assert_eq!(
        free_bits(SysReg::SCTLR_EL1),
        [4, 5, 7, 8, 14, 15, 16, 18, 26, 33, 35, 37, 38, 39, 40, 41, 42, 43, 44, 58, 59, 60, 63]
    );
    assert_eq!(free_bits(SysReg::TCR_EL1), [32, 33, 34, 39, 40]);
    assert_eq!(free_bits(SysReg::TTBR1_EL1), [0].into_iter().chain(48..64).collect::<Vec<_>>());
    assert_eq!((free_bits(SysReg::MAIR_EL1), free_bits(SysReg::AMAIR_EL1)), (vec![], vec![]));
}

#[test]
fn t0sz_may_be_the_kernels_own_or_the_identity_maps() {
    let passes = |t0sz: &u64| {
        lock().judge(LINUX, SysReg::TCR_EL1, LINUX.tcr & !63 | t0sz) != Verdict::Refuse
    };
    assert_eq!((0..64).filter(passes).collect::<Vec<_>>(), [16, 25]);
}

#[test]
fn a_cpu_with_its_mmu_or_a_cache_off_or_big_endian_cannot_lock() {
    for bit in [0, 2, 12, 25] {
        let mut unsound = LINUX;
        unsound.sctlr ^= 1 << bit;
        assert_eq!(Lock::new(unsound), None);
    }
    assert_eq!(LINUX.root(), 0x4060_1000);
}

#[test]
fn only_a_running_cpu_can_disagree() {
    assert_eq!((lock().disagreement(LINUX), lock().disagreement(STARTING)), (None, None));
    assert!(!Mmu::covers(SysReg::TTBR0_EL1));
    for (register, value) in LINUX.values() {
        assert!(Mmu::covers(register));
        let other = with(LINUX, register, value ^ 1 << 19);
        assert_eq!(lock().disagreement(other), Some(register));
    }
}

#[test]
fn a_starting_cpu_keeps_its_free_bits_and_gets_the_rest() {
    assert_eq!(lock().judge(STARTING, SysReg::TCR_EL1, 5), Verdict::Write(5));
    assert_eq!(lock().judge(STARTING, SysReg::SCTLR_EL1, 1 << 25), Verdict::Write(SCTLR_MMU_OFF));
    let expected = Mmu {
        mair: LINUX.mair,
        amair: 0,
        tcr: 0x0000_0030_b559_3510,
        ttbr1: 0x0007_0000_4060_1001,
        sctlr: 0x0200_0010_f870_380d | 1 << 26,
    };
    assert_eq!(lock().judge(STARTING, SysReg::SCTLR_EL1, 1 | 1 << 26), Verdict::Impose(expected));
}

proptest! {
    #[test]
    fn no_sequence_of_writes_leaves_a_running_cpu_outside_the_lock(
        start in prop_oneof![Just(LINUX), Just(STARTING)],
        writes in prop::collection::vec((0..5usize, any::<u64>(), any::<u64>(), any::<u64>()), 0..32),
    ) {
        let mut cpu = start;
        for (index, a, b, c) in writes {
            let was_on = cpu.is_on();
            let (register, old) = cpu.values()[index];
            match lock().judge(cpu, register, old ^ (a & b & c)) {
                Verdict::Write(value) => cpu = with(cpu, register, value),
                Verdict::Impose(all) => cpu = all,
                Verdict::Refuse => {}
            }
            prop_assert!(cpu.is_on() || !was_on);
            prop_assert_eq!(lock().disagreement(cpu), None);
        }
    }
}

#[test]
fn only_a_stock_kernel_may_switch_keys_and_use_its_spare_roots() {
    let stock = lock().for_stock_kernel();
    let Mmu { ttbr1: root, sctlr: control, .. } = LINUX;
    let its_own = [
        (SysReg::TTBR1_EL1, root - 0x1000),
        (SysReg::TTBR1_EL1, root - 0x2000),
        (SysReg::SCTLR_EL1, control ^ 1 << 31),
    ];
    for (register, value) in its_own {
        assert!(stock.allows(register, value) && !lock().allows(register, value), "{value:#x}");
    }
    for other in [root + 0x1000, root - 0x800, root - 0x3000, 0] {
        assert!(!stock.allows(SysReg::TTBR1_EL1, other), "{other:#x}");
    }
    assert!(!stock.allows(SysReg::SCTLR_EL1, control ^ 1));
}

#[test]
fn the_spare_roots_are_one_and_two_granules_down() {
    for (tg1, granule) in [(0b01, 0x4000), (0b10, 0x1000), (0b11, 0x1_0000)] {
        let mut linux = LINUX;
        linux.tcr = LINUX.tcr & !(3 << 30) | tg1 << 30;
        let stock = Lock::new(linux).unwrap().for_stock_kernel();
        let passes = |below: &u64| stock.allows(SysReg::TTBR1_EL1, LINUX.ttbr1 - below);
        let passing: Vec<_> = (0..0x4_0000).step_by(0x800).filter(passes).collect();
        assert_eq!(passing, [0, granule, 2 * granule]);
    }
}

#[test]
fn user_space_starts_with_the_first_asid_in_ttbr1() {
    let writes =
        [(SysReg::TTBR1_EL1, 1 << 48), (SysReg::TTBR1_EL1, 1 << 47), (SysReg::TTBR0_EL1, 1 << 48)];
    let verdicts = writes.map(|(register, value)| starts_user_space(register, value));
    assert_eq!(verdicts, [true, false, false]);
}
