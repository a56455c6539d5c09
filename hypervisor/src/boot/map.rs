//! Decides what the guest and its devices can reach.

use alloc::string::String;
use alloc::vec::Vec;

use xomvisor_guest_loader::Error;
use xomvisor_guest_loader::devices::{self, Devices, Grant};
use xomvisor_guest_loader::machine::Machine;
use xomvisor_guest_loader::tree::Tree;
use xomvisor_memory::{Map, Page, Region};

use crate::arch::features::Features;
use crate::drivers::gic;
use crate::drivers::smmu::{Smmu, Stuck};
use crate::guest::Board;

/// How many kinds of hidden device the log names.
const NAMED: usize = 12;

/// Builds the map: devices, then RAM, then the hole where the hypervisor is. Each overrides the last.
pub fn build(
    tree: &Tree,
    machine: &Machine,
    own: &[Region],
    trusted: bool,
    cpu: Features,
) -> Result<(Map<Board>, Devices), Error<'static>> {
    let found = devices::Smmu::find(tree);
    let smmu = found.and_then(|found| Smmu::probe(found.registers));
    if found.is_some() && smmu.is_none() {
        log::warn!("the SMMU lacks a feature that xomvisor needs, so it confines nothing");
    }
    let devices = Devices { smmu: found.filter(|_| smmu.is_some()), trusted };
    let mut map = Map::new(Board { smmu }, cpu.ipa_bits(), cpu.xnx, devices.smmu.is_some())?;
    grant_devices(&mut map, tree, devices)?;
    machine.ram.iter().try_for_each(|bank| map.lay_out(*bank, Page::Open))?;
    own.iter().try_for_each(|region| map.lay_out(*region, Page::Hidden))?;
    Ok((map, devices))
}

fn grant_devices(
    map: &mut Map<Board>,
    tree: &Tree,
    devices: Devices,
) -> Result<(), Error<'static>> {
    let limit = map.cpus().limit();
    devices.grants(&tree.root(), &mut |_, region, grant| match grant {
        Grant::Redistributors(stride) if !devices.trusted => {
            grant_redistributors(map, region.below(limit), stride)
        }
        Grant::Registers | Grant::Redistributors(_) => {
            Ok(map.lay_out(region.below(limit), Page::Device)?)
        }
        Grant::Hidden => Ok(()),
    })?;

    // A second pass, in case a hidden device shares a page with another.
    let mut names: Vec<String> = Vec::new();
    devices.grants(&tree.root(), &mut |node, region, grant| {
        if grant != Grant::Hidden {
            return Ok(());
        }
        let name = node.name().split('@').next().unwrap_or_default();
        if names.len() < NAMED
            && !devices.is_taken(node)
            && !names.iter().any(|named| named == name)
        {
            names.push(name.into());
        }
        map.lay_out(region.below(limit), Page::Hidden)
    })?;
    if !names.is_empty() {
        log::info!(
            "hidden, since their DMA cannot be confined: {}; dma = \"trust\" gives them back",
            names.join(", ")
        );
    }
    Ok(())
}

/// The guest drives each redistributor in `region`, except that it may not turn LPIs on.
fn grant_redistributors(
    map: &mut Map<Board>,
    region: Region,
    stride: Option<u64>,
) -> Result<(), Error<'static>> {
    for gic::Redistributor { frames, uses_memory } in gic::probe(region, stride)? {
        if uses_memory {
            return Err(devices::Error::LpisEnabled(frames.start()).into());
        }
        map.lay_out(frames, Page::Device)?;
        map.lay_out(Region::page_of(frames.start()), Page::Redistributor)?;
    }
    Ok(())
}

/// Turns the SMMU on, once the map is complete.
pub fn confine_devices(map: &Map<Board>) -> Result<(), Error<'static>> {
    if let (Some(smmu), Some(tables)) = (&map.hardware.smmu, map.devices()) {
        smmu.enable(tables).map_err(|Stuck(base)| devices::Error::SmmuStuck(base))?;
        log::info!("the SMMU is on, and confines the devices behind it");
    }
    Ok(())
}
