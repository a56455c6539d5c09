//! What the hypervisor costs before the guest does any work.

use anyhow::{Context, Result};
use serde::Serialize;

use crate::guest::{Guest, Mode};
use crate::rig::Rig;
use crate::systems::FULL;

#[derive(Default, Serialize)]
pub struct Footprint {
    pub binary_bytes: u64,
    /// Instructions from reset to the guest's first.
    pub loading: f64,
    /// Instructions from there to the first of init.
    pub booting: f64,
    pub memory: Vec<Memory>,
}

#[derive(Serialize)]
pub struct Memory {
    pub ram_gib: u64,
    pub kept_bytes: u64,
    pub pool_used_bytes: u64,
}

pub fn measure(rig: &Rig) -> Result<Footprint> {
    let snapshots =
        Guest::start(rig, rig.machine(&FULL), Mode::Count, tempfile::tempdir()?)?.snapshots()?;
    let at = |event: &str| {
        let found = snapshots.iter().find(|snapshot| snapshot.event == event);
        found
            .map(|snapshot| snapshot.counts.instructions)
            .with_context(|| format!("the plugin saw no {event}"))
    };
    Ok(Footprint {
        binary_bytes: rig.artifacts.hypervisor().metadata()?.len(),
        loading: at("guest")?,
        booting: at("init")? - at("guest")?,
        memory: vec![memory(rig, 1)?, memory(rig, 10)?],
    })
}

/// As the guest sees it, with four CPUs and an SMMU.
fn memory(rig: &Rig, ram_gib: u64) -> Result<Memory> {
    let mut machine = rig.machine(&FULL);
    (machine.smp, machine.memory) = (4, ram_gib << 10);
    machine.add_smmu();
    let mut guest = Guest::start(rig, machine, Mode::Time, tempfile::tempdir()?)?;
    let regions = guest
        .run("cat /sys/firmware/devicetree/base/reserved-memory/xomvisor*/reg | xxd -p -c 8")?;
    let sizes =
        regions.split_whitespace().skip(1).step_by(2).map(|size| u64::from_str_radix(size, 16));
    Ok(Memory {
        ram_gib,
        kept_bytes: sizes.sum::<Result<_, _>>()?,
        pool_used_bytes: guest.run("cat /sys/kernel/xomvisor/pool_used")?.trim().parse()?,
    })
}
