//! Decides what the guest and its devices can reach.

use alloc::string::String;
use alloc::vec::Vec;

use xomvisor_guest_loader::Error;
use xomvisor_guest_loader::config::Config;
use xomvisor_guest_loader::devices::{self, Devices, Grant};
use xomvisor_guest_loader::machine::Machine;
use xomvisor_guest_loader::reserved::Reserved;
use xomvisor_guest_loader::tree::Tree;
use xomvisor_memory::{Map, Page, Region};

use super::claims;
use crate::arch::features::Features;
use crate::drivers::gic;
use crate::drivers::smmu::{Smmu, Stuck};
use crate::guest::Board;

/// How many kinds of hidden device the log names.
const NAMED: usize = 12;
const REMEDY: &str = "to use a disk or a network, put it behind an SMMUv3 (QEMU: -M iommu=smmuv3 -device \
    virtio-blk-pci,iommu_platform=on,disable-legacy=on,drive=...); dma = \"trust\" gives every device back, unconfined";

/// Builds the map. `files` are the guest's wherever they lie, and `own` is the hypervisor's memory.
pub fn build(
    tree: &Tree,
    machine: &Machine,
    config: &Config,
    cpu: Features,
    files: &[Region],
    own: &[Region],
) -> Result<(Map<Board>, Devices), Error<'static>> {
    let trusted = config.trust_dma;
    let (node, smmu) = take_smmu(tree, trusted).unzip();
    let devices =
        Devices { smmu: node, trusted, writable_flash: config.writable_flash.unwrap_or(trusted) };
    if devices.writable_flash {
        log::warn!("the guest can write the flash, and so replace any firmware in it");
    }
    let reserved = Reserved::read(tree, &devices);
    claims::map_ram(machine, &reserved.withheld)?;

    // Each step overrides those before it.
    let mut map = Map::new(Board { smmu }, cpu.ipa_bits(), cpu.xnx, devices.smmu.is_some())?;
    lay_out_addressable(&mut map, &reserved.shared, Page::DeviceMemory)?;
    grant_devices(&mut map, tree, devices)?;
    restrict_devices(&mut map, tree, devices)?;
    machine.ram.iter().try_for_each(|bank| map.lay_out(*bank, Page::Open))?;
    lay_out_addressable(&mut map, &reserved.withheld, Page::Hidden)?;
    files.iter().try_for_each(|file| map.lay_out(*file, Page::Open))?;
    own.iter().try_for_each(|region| map.lay_out(*region, Page::Hidden))?;
    Ok((map, devices))
}

/// A tree may describe what lies beyond this CPU's physical addresses.
fn lay_out_addressable(
    map: &mut Map<Board>,
    regions: &[Region],
    page: Page,
) -> Result<(), Error<'static>> {
    let limit = map.cpus().limit();
    let mut parts =
        regions.iter().map(|region| region.below(limit)).filter(|part| part.size() != 0);
    Ok(parts.try_for_each(|part| map.lay_out(part, page))?)
}

/// The tree's first SMMU, if it can do the job.
fn take_smmu(tree: &Tree, trusted: bool) -> Option<(devices::Smmu, Smmu)> {
    let mut node = devices::Smmu::find(tree)?;
    let probed = if node.is_coherent {
        Smmu::probe(node.registers)
    } else {
        Err("dma-coherent in its node")
    };
    let smmu = probed
        .inspect_err(|lack| log::warn!("the SMMU lacks {lack}, so it confines nothing"))
        .ok()?;
    node.stream_bits = smmu.identity().stream_bits();
    if node.serves_all(tree) {
        return Some((node, smmu));
    }
    log::warn!(
        "a device behind the SMMU is not dma-coherent, has a stream ID above {:#x}, or can bypass it: {}",
        (1_u32 << node.stream_bits) - 1,
        if trusted { "the guest gets the SMMU" } else { "it is hidden" }
    );
    (!trusted).then_some((node, smmu))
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
            lay_out_addressable(map, &[region], Page::Device)
        }
        Grant::Memory => lay_out_addressable(map, &[region], Page::DeviceMemory),
        Grant::Flash => lay_out_addressable(map, &[region], Page::Flash),
        Grant::Hidden => Ok(()),
    })
}

/// A second pass, since a hidden device may share a page with one that has been granted.
fn restrict_devices(
    map: &mut Map<Board>,
    tree: &Tree,
    devices: Devices,
) -> Result<(), Error<'static>> {
    let mut names: Vec<String> = Vec::new();
    devices.grants(&tree.root(), &mut |node, region, grant| {
        if grant != Grant::Hidden || region.size() == 0 {
            return Ok(());
        }
        if [region.start(), region.end() - 1].iter().any(|end| map.page(*end) == Page::Device) {
            log::warn!("a device shares a page with {}, and is hidden with it", node.name());
        }
        let name = node.name().split('@').next().unwrap_or_default();
        let is_missed = node.is_enabled() && !devices.is_taken(node);
        if is_missed && names.len() < NAMED && !names.iter().any(|named| named == name) {
            names.push(name.into());
        }
        lay_out_addressable(map, &[region], Page::Hidden)
    })?;
    if !names.is_empty() {
        log::info!("hidden, since their DMA cannot be confined: {}", names.join(", "));
        log::info!("{REMEDY}");
    }
    Ok(())
}

/// The guest drives each redistributor in `region`, except that it may not turn LPIs on.
fn grant_redistributors(
    map: &mut Map<Board>,
    region: Region,
    stride: Option<u64>,
) -> Result<(), Error<'static>> {
    for gic::Redistributor { frames, virtual_controls, uses_memory } in gic::probe(region, stride)?
    {
        if uses_memory {
            return Err(devices::Error::LpisEnabled(frames.start()).into());
        }
        map.lay_out(frames, Page::Device)?;
        map.lay_out(Region::page_of(frames.start()), Page::Redistributor)?;
        virtual_controls.into_iter().try_for_each(|page| map.lay_out(page, Page::VirtualLpis))?;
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
