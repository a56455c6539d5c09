//! Whether an `iommu-map` covers all that a host bridge can have behind it.

use proptest::prelude::*;
use xomvisor_guest_loader::devices::{self, Grant};

use crate::devices::DEVICES;
use crate::{choose, describe, device, with_tree};

fn is_confined(properties: &str) -> bool {
    let ecam = "&pci { compatible = \"pci-host-ecam-generic\"; };";
    with_tree(&format!("{DEVICES} {ecam} &pci {{ {properties} }};"), |tree, _| {
        !choose(tree).hides(&device(&describe(tree), "/soc/pci@60000"))
    })
}

#[test]
fn the_map_need_cover_only_the_bridges_buses_and_only_the_bits_in_its_mask() {
    for (properties, expected) in [
        ("bus-range = <0 0xf>; iommu-map = <0 &smmu 0 0x1000>;", true),
        ("bus-range = <0 0x10>; iommu-map = <0 &smmu 0 0x1000>;", false),
        ("bus-range = <0 0xf>; iommu-map = <0 &smmu 0 0xfff>;", false),
        ("bus-range = <0x80 0x80>; iommu-map = <0x8000 &smmu 0 0x100>;", true),
        ("bus-range = <0x7f 0x80>; iommu-map = <0x8000 &smmu 0 0x100>;", false),
        ("bus-range = <0xff 0xff>; iommu-map = <0xff00 &smmu 0 0x100>;", true),
        // Nothing keeps the guest to the range of another kind of bridge.
        ("compatible = \"snps,dw-pcie\"; bus-range = <0 0>; iommu-map = <0 &smmu 0 0x100>;", false),
        // A range that makes no sense stands for all buses.
        ("bus-range = <1 0>; iommu-map = <0 &smmu 0 0xff00>;", false),
        ("bus-range = <0xff 0x100>; iommu-map = <0xff00 &smmu 0 0x200>;", false),
        // Only the streams that are in use must fit.
        ("bus-range = <0 0>; iommu-map = <0 &smmu 0xff00 0x10000>;", true),
        ("bus-range = <0 0>; iommu-map = <0 &smmu 0xff01 0x10000>;", false),
        ("iommu-map-mask = <0>; iommu-map = <0 &smmu 0xffff 1>;", true),
        ("iommu-map-mask = <0xfff8>; iommu-map = <0 &smmu 7 0xfff9>;", true),
        ("iommu-map-mask = <0xfff8>; iommu-map = <0 &smmu 8 0xfff9>;", false),
        ("iommu-map-mask = <0xfff8>; iommu-map = <0 &smmu 0 0xfff8>;", false),
        ("iommu-map-mask = <0x3ff>; iommu-map = <0 &smmu 0 0x400>;", true),
        ("iommu-map-mask = <0x8000>; iommu-map = <0 &smmu 0 1>;", false),
        ("iommu-map = <0x8000 &smmu 0 0x8000>, <0 &smmu 0 0x8000>;", true),
        ("iommu-map-mask = <0xfffd>; iommu-map = <0 &smmu 2 0x10000>;", true),
        ("iommu-map = <0 &smmu 0 0x8000>, <0x8000 &smmu 0 0x4000>;", false),
        // The first entry that matches decides.
        ("iommu-map = <5 &its 0 1>, <0 &smmu 0 0x10000>;", false),
        ("iommu-map = <0 &smmu 0 0x10000>, <5 &its 0 1>;", true),
        ("iommus = <&its 1>;", false),
    ] {
        assert_eq!(is_confined(properties), expected, "{properties}");
    }
}

#[test]
fn the_guest_gets_no_configuration_space_beyond_the_bridges_buses() {
    let granted = |properties: &str| {
        with_tree(
            &format!("{DEVICES} &pci {{ reg = <0x100000 0x800000>; {properties} }};"),
            |tree, _| {
                let (machine, devices) = (describe(tree), choose(tree));
                let mut grants = devices.grants(&machine);
                let (bridge, found, grant) =
                    grants.find(|(_, region, _)| region.start() == 0x1010_0000).unwrap();
                assert!(
                    grant == Grant::Registers
                        && grants.all(|(_, region, _)| region.start() != found.end())
                );
                assert!(!devices::is_cut_off(bridge, &|address| !found.holds(address)));
                found.size() >> 20
            },
        )
    };
    let ecam = "compatible = \"pci-host-ecam-generic\";";
    let sizes = [format!("{ecam} bus-range = <2 4>;"), ecam.into(), "bus-range = <2 4>;".into()];
    assert_eq!(sizes.map(|properties| granted(&properties)), [3, 8, 8]);
}

fn near_a_boundary() -> impl Strategy<Value = u64> {
    (0..5_u64, prop_oneof![Just(0), 0..10_u64, 246..256_u64])
        .prop_map(|(bus, rest)| bus << 8 | rest)
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(100))]

    #[test]
    fn the_verdict_is_that_of_looking_each_requester_up(
        first_bus in 0..2_u64,
        more_buses in 0..2_u64,
        mask in prop_oneof![Just(0xffff), Just(0xff00), Just(0xff), Just(0xfff8), 0..0x400_u64],
        map in prop::collection::vec((near_a_boundary(), near_a_boundary(), near_a_boundary()), 0..3),
        last_stream in near_a_boundary(),
    ) {
        // Streams start close to the SMMU's limit. The last entry leaves little out.
        let mut map = Vec::from_iter(map.into_iter().map(|(first, stream, count)| (first, 0xfc00 + stream, count)));
        map.push((last_stream % 2, 0xfc00 + last_stream, 0x300));
        let is_served = |requester: u64| {
            let id = requester & mask;
            let entry = map.iter().find(|(first, _, count)| (*first..first + count).contains(&id));
            entry.is_some_and(|(first, stream, _)| stream + id - first < 0x1_0000)
        };
        let last_bus = first_bus + more_buses;
        let entries = String::from_iter(map.iter().map(|(a, b, c)| format!("{a} &smmu {b} {c} ")));
        let properties =
            format!("bus-range = <{first_bus} {last_bus}>; iommu-map-mask = <{mask}>; iommu-map = <{entries}>;");
        prop_assert_eq!(is_confined(&properties), (first_bus << 8..(last_bus + 1) << 8).all(is_served));
    }
}
