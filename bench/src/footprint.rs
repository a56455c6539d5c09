//! What the hypervisor costs before the guest does any work.

use std::path::Path;

use anyhow::{Context, Result};
use serde::Serialize;
use xomvisor::host::remark;
use xomvisor::qemu::Machine;

use crate::guest::{Guest, Mode};
use crate::rig::Rig;
use crate::systems::FULL;

/// Where the test of virtconfig leaves its kernel, in the folder of the default build.
const LARGE_KERNEL: &str = "test/virtconfig/Image";

#[derive(Default, Serialize)]
pub struct Footprint {
    pub binary_bytes: u64,
    /// Instructions from reset to the guest's first.
    pub loading: f64,
    /// Instructions from there to the first of init.
    pub booting: f64,
    /// For the default kernel, and then for a large one.
    pub memory: Vec<Size>,
}

/// The costs for one kernel and one amount of memory.
#[derive(Serialize)]
pub struct Size {
    pub kernel: &'static str,
    pub kernel_bytes: u64,
    pub ram_gib: u64,
    pub loading: f64,
    pub booting: f64,
    /// The part of `booting` that is at EL2: lockdown, and little else.
    pub locking: f64,
    pub kept_bytes: u64,
    pub pool_used_bytes: u64,
}

pub fn measure(rig: &Rig) -> Result<Footprint> {
    let mut kernels = vec![("default", rig.kernel(&FULL, "Image"))];
    let large = rig.artifacts.0.join(LARGE_KERNEL);
    if large.exists() {
        kernels.push(("virtconfig", large));
    } else {
        remark("skipped: a large kernel, which `cargo xtask test --full virtconfig` builds");
    }
    let mut memory = Vec::new();
    for (name, file) in &kernels {
        for ram_gib in [1, 10] {
            memory.push(size(rig, name, file, ram_gib)?);
        }
    }
    Ok(Footprint {
        binary_bytes: rig.artifacts.hypervisor().metadata()?.len(),
        loading: memory[0].loading,
        booting: memory[0].booting,
        memory,
    })
}

fn size(rig: &Rig, kernel: &'static str, file: &Path, ram_gib: u64) -> Result<Size> {
    let mut machine = Machine { kernel: file.into(), memory: ram_gib << 10, ..rig.machine(&FULL) };
    machine.append += " cryptomgr.notests";
    let snapshots =
        Guest::start(rig, machine.clone(), Mode::Count, tempfile::tempdir()?)?.snapshots()?;
    let at = |event: &str| {
        let found = snapshots.iter().find(|snapshot| snapshot.event == event);
        found.map(|it| &it.counts).with_context(|| format!("the plugin saw no {event}"))
    };
    let boot = at("init")?.since(at("guest")?, 1.0);
    let Memory { kept_bytes, pool_used_bytes } = memory(rig, machine)?;
    Ok(Size {
        kernel,
        kernel_bytes: file.metadata()?.len(),
        ram_gib,
        loading: at("guest")?.instructions,
        booting: boot.instructions,
        locking: boot.el2,
        kept_bytes,
        pool_used_bytes,
    })
}

struct Memory {
    kept_bytes: u64,
    pool_used_bytes: u64,
}

/// What is kept from the guest, and how much of the pool is used, with four CPUs and an SMMU.
fn memory(rig: &Rig, mut machine: Machine) -> Result<Memory> {
    machine.smp = 4;
    machine.add_smmu();
    let mut guest = Guest::start(rig, machine, Mode::Time, tempfile::tempdir()?)?;
    let regions = guest
        .run("cat /sys/firmware/devicetree/base/reserved-memory/xomvisor*/reg | xxd -p -c 8")?;
    // Each region is an address and then a size.
    let sizes =
        regions.split_whitespace().skip(1).step_by(2).map(|size| u64::from_str_radix(size, 16));
    let pool_used = guest.run("cat /sys/kernel/xomvisor/pool_used")?;
    Ok(Memory {
        kept_bytes: sizes.sum::<Result<_, _>>()?,
        pool_used_bytes: pool_used.trim().parse()?,
    })
}
