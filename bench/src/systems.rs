//! The systems that are compared, and their kernels.

use std::path::Path;
use std::process::Command;

use anyhow::Result;
use serde::Serialize;
use xomvisor::build::kernel::{DEFAULT, KCFI, Kernel, Recipe};
use xomvisor::build::{Project, kconfig};
use xomvisor::host::files;
use xomvisor::host::process::Run;

use crate::key_call;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub enum Cpu {
    #[serde(rename = "max")]
    WithFgt,
    #[serde(rename = "neoverse-v1")]
    WithoutFgt,
}

impl Cpu {
    pub fn name(self) -> &'static str {
        match self {
            Self::WithFgt => "max",
            Self::WithoutFgt => "neoverse-v1",
        }
    }
}

/// What runs at EL2.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Host {
    Nothing,
    Xomvisor,
    /// xomvisor with the feature `bench-key-call`.
    KeyCall,
    Kvm,
}

pub struct System {
    pub name: &'static str,
    /// Its folder in the output.
    pub kernel: &'static str,
    pub host: Host,
}

pub const NONE: System = System { name: "none", kernel: "none", host: Host::Nothing };
pub const ALONE: System =
    System { name: "none under xomvisor", kernel: "none", host: Host::Xomvisor };
pub const KVM: System = System { name: "none under KVM", kernel: "none", host: Host::Kvm };
pub const TUNED: System =
    System { name: "none, fewer frames", kernel: "fewer-frames", host: Host::Nothing };
pub const THREE_KEYS: System =
    System { name: "three keys", kernel: "three-keys", host: Host::Xomvisor };
pub const FULL: System = System { name: "full", kernel: "full", host: Host::Xomvisor };
pub const KEY_CALL: System =
    System { name: "keys by hypercall", kernel: "key-call", host: Host::KeyCall };

pub const SYSTEMS: &[System] = &[
    NONE,
    TUNED,
    System { name: "mainline PAC", kernel: "mainline", host: Host::Nothing },
    System { name: "PAC + kCFI", kernel: "kcfi", host: Host::Nothing },
    System { name: "PAC + kCFI + SCS", kernel: "scs", host: Host::Nothing },
    ALONE,
    KVM,
    FULL,
    THREE_KEYS,
    KEY_CALL,
];

impl System {
    /// FEAT_FGT matters only to xomvisor, and the baseline is needed on both.
    pub fn cpus(&self) -> &'static [Cpu] {
        if [NONE.name, TUNED.name, ALONE.name, FULL.name].contains(&self.name) {
            &[Cpu::WithFgt, Cpu::WithoutFgt]
        } else {
            &[Cpu::WithFgt]
        }
    }
}

/// Each kernel, its fragments from `linux/config/`, and whether `bench/config/` has one of its name.
const KERNELS: [(&str, &[&str], bool); 7] = [
    ("none", &["core", "devices"], true),
    ("fewer-frames", &["core", "devices"], true),
    ("mainline", &["core", "devices", "mainline"], false),
    ("kcfi", KCFI, false),
    ("scs", KCFI, true),
    ("three-keys", &["core", "devices", "protected", "three-keys"], false),
    ("full", DEFAULT, false),
];

/// The default kernel.
pub fn full_kernel(project: &Project) -> Result<Kernel> {
    Kernel::build(project, &Recipe::named(project, DEFAULT)?)
}

/// Builds each into a folder of `out`.
pub fn build_kernels(project: &Project, out: &Path) -> Result<()> {
    for (name, fragments, has_own) in KERNELS {
        let mut recipe = Recipe::named(project, fragments)?;
        if has_own {
            let own = project.root.join(format!("bench/config/{name}.config"));
            recipe.options.extend(kconfig::read(&own)?);
            recipe.name = format!("{}+{name}", recipe.name);
        }
        Kernel::build(project, &recipe)?.install(&out.join(name))?;
    }
    let vmlinux = out.join(FULL.kernel).join("vmlinux");
    key_call::write_image(&vmlinux, &out.join(KEY_CALL.kernel).join("Image"))
}

/// Makes a build tree a copy of another's, so that only what differs is compiled.
pub fn start_from(kernel: &Kernel, name: &str) -> Result<()> {
    let tree = kernel.objects.with_file_name(name);
    let stamp = tree.join("copied-from");
    let key = kernel.key.to_string();
    if files::read_text(&stamp).is_ok_and(|copied| copied == key) {
        return Ok(());
    }
    files::remove_folder(&tree)?;
    for step in ["config.done", "done"] {
        files::update(&tree.with_added_extension(step), b"")?;
    }
    Command::new("cp").arg("--archive").args([&kernel.objects, &tree]).read()?;
    // The copy makes a key of its own, so that the default kernel's approves nothing for the benchmark.
    if let Some(key_file) = xomvisor::approve::Target::open(&tree)?.key_file {
        std::fs::remove_file(key_file)?;
    }
    files::update(&stamp, key.as_bytes())
}
