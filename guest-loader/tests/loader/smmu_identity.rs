//! Which SMMUs can confine DMA, and how one is turned on.

use xomvisor_guest_loader::devices::smmu_identity::Identity;

/// QEMU's.
const FIT: Identity = Identity { idr0: 0x0d40_101a, idr1: 0x0273_0010, idr5: 0x74 };

#[test]
fn each_lack_is_named() {
    assert_eq!(FIT.lack(), None);
    let with_idr0 = |flipped: u32| Identity { idr0: FIT.idr0 ^ flipped, ..FIT };
    for (unfit, word) in [
        (with_idr0(1 << 1), "stage 1"),
        (with_idr0(1 << 3), "AArch64"),
        (with_idr0(1 << 4), "coherent"),
        (with_idr0(1 << 21), "little-endian"),
        (with_idr0(3 << 24), "stalling"),
        (with_idr0(1 << 27), "two-level"),
        (Identity { idr1: FIT.idr1 | 1 << 29, ..FIT }, "software can place"),
        (Identity { idr1: 1 << 21, ..FIT }, "command queue"),
        (Identity { idr1: 2 << 21 | 5 << 16, ..FIT }, "event queue"),
        (Identity { idr5: 0x64, ..FIT }, "4 KiB"),
    ] {
        assert!(unfit.lack().is_some_and(|lack| lack.contains(word)), "{word}");
    }
    assert_eq!(with_idr0(1 << 24).lack(), None, "it can stall, and need not");
}

#[test]
fn translated_traffic_is_checked_wherever_there_is_ats() {
    assert_eq!(FIT.controls(), [0b0_1100, 0b0_1101]);
    assert_eq!(Identity { idr0: FIT.idr0 | 1 << 10, ..FIT }.controls(), [0b1_1100, 0b1_1101]);
}

#[test]
fn streams_are_limited_by_the_smmu_and_by_the_table() {
    assert_eq!([8, 16, 32].map(|idr1| Identity { idr1, ..FIT }.stream_bits(1)), [8, 16, 16]);
    assert_eq!([20, 25].map(|wanted| Identity { idr1: 32, ..FIT }.stream_bits(wanted)), [20, 24]);
    assert_eq!(FIT.address_size(), 4);
}

#[test]
fn an_smmu_with_64_streams_or_fewer_needs_no_second_level() {
    let with_bits =
        |bits| Identity { idr0: FIT.idr0 ^ 1 << 27, idr1: FIT.idr1 & !63 | bits, ..FIT };
    assert_eq!([6, 7].map(|bits| with_bits(bits).lack().is_none()), [true, false]);
}
