//! Which kinds of kernel a board's CPUs can run, going by their `compatible`.

use anyhow::Result;
use xomvisor_guest_loader::tree::Node;

/// The families of cores, each with its models that have pointer authentication and those that lack it. A
/// model that is in neither list is unknown, as `arm,armv8` and `qcom,kryo` are.
const FAMILIES: &[(&str, &[&str], &[&str])] = &[
    ("arm,c1-", &["nano", "pro", "premium", "ultra"], &[]),
    (
        "arm,cortex-a",
        &["78ae", "78c", "320", "510", "520", "520ae", "710", "715", "720", "720ae", "725"],
        &["34", "35", "53", "55", "57", "65", "72", "73", "75", "76", "77", "78"],
    ),
    ("arm,cortex-x", &["1c", "2", "3", "4", "925"], &["1"]),
    ("arm,neoverse-", &["n2", "n3", "v1", "v2", "v3", "v3ae"], &["e1", "n1"]),
    ("apm,", &[], &["potenza", "strega"]),
    ("brcm,", &[], &["brahma-b53", "vulcan"]),
    ("cavium,", &[], &["thunder", "thunder2"]),
    ("nvidia,", &[], &["tegra132-denver", "tegra186-denver", "tegra194-carmel"]),
    (
        "qcom,kryo",
        &["780"],
        &[
            "240", "250", "260", "280", "360", "385", "465", "468", "470", "485", "560", "570",
            "660", "670", "685",
        ],
    ),
    ("qcom,oryon", &["", "-1-1", "-1-2", "-1-3", "-1-4", "-1-5", "-2-1", "-2-2", "-2-3"], &[]),
    ("samsung,mongoose-m", &[], &["2", "3", "5"]),
];

/// Older trees give this chip's Cortex-A78AE as a Cortex-A78.
const ORIN: &str = "nvidia,tegra234";

/// A board's CPUs.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Cpus {
    /// The first entry of each one's `compatible`, without repeats.
    pub models: Vec<String>,
    /// Whether they all have pointer authentication. `None` if the tree does not show that.
    pub have_pauth: Option<bool>,
}

impl Cpus {
    /// Reads them from a binary tree.
    pub fn read(file: &[u8]) -> Result<Self> {
        super::with_tree(file, |tree| Ok(Self::below(&tree.root())))
    }

    /// Those of a machine with ACPI, whose tables do not say what they are.
    pub fn unnamed() -> Self {
        Self { models: vec!["unnamed".into()], have_pauth: None }
    }

    fn below(root: &Node) -> Self {
        let mut models = Vec::new();
        for cpu in root.child("cpus").iter().flat_map(Node::children) {
            if cpu.string("device_type") == Some("cpu") {
                let model = super::Device::of(&cpu).model.unwrap_or("unnamed".into());
                if !models.contains(&model) {
                    models.push(model);
                }
            }
        }
        let verdicts: Vec<_> = models.iter().map(|model| has_pauth(model)).collect();
        let have_pauth = if root.is_compatible(ORIN) {
            Some(true)
        } else if verdicts.contains(&Some(false)) {
            Some(false)
        } else if verdicts.is_empty() || verdicts.contains(&None) {
            None
        } else {
            Some(true)
        };
        Self { models, have_pauth }
    }
}

fn has_pauth(model: &str) -> Option<bool> {
    for (family, with, without) in FAMILIES {
        let Some(name) = model.strip_prefix(family) else { continue };
        if with.contains(&name) || without.contains(&name) {
            return Some(with.contains(&name));
        }
    }
    None
}
