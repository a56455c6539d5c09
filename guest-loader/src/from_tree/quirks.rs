//! What is known of some devices, and their nodes do not say.

use crate::tree::Node;

/// Chips whose ITS does not see the CPUs' caches.
const INCOHERENT_ITS: &[&str] =
    &["rockchip,rk3566", "rockchip,rk3568", "rockchip,rk3588", "rockchip,rk3588s"];
/// Chips whose ITS drops the upper half of an address, and so could write its tables over the guest's RAM.
const NARROW_ITS: &[&str] = &["renesas,r8a779f0", "renesas,r8a779g0", "renesas,r8a779h0"];

/// Devices whose drivers use implementation-defined system registers. Those always trap.
pub(super) const OF_SYSTEM_REGISTERS: &[&str] = &["arm,dsu-pmu", "qcom,msm8996-apcc"];
/// A driver of that kind binds to `/cpus` itself, if it is compatible with this.
const TEGRA_CLUSTERS: &str = "nvidia,tegra194-ccplex";

/// What an ITS lacks, as far as the tree shows.
pub(super) fn its_lack(root: &Node, its: &Node) -> Option<&'static str> {
    if its.has("dma-noncoherent") || root.is_one_of(INCOHERENT_ITS) {
        Some("coherent access to its tables")
    } else if root.is_one_of(NARROW_ITS) {
        Some("addresses of more than 32 bits")
    } else if its.has("socionext,synquacer-pre-its") {
        Some("a doorbell of its own")
    } else {
        None
    }
}

/// Whether a property would start a driver whose registers trap, on a node that the guest needs.
pub(crate) fn starts_such_a_driver(node: &Node, property: &str) -> bool {
    match property {
        "edac-enabled" => true,
        "compatible" => node.is_top("cpus") && node.is_compatible(TEGRA_CLUSTERS),
        _ => false,
    }
}
