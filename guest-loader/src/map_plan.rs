//! Decides what the guest and its devices can reach.

use alloc::string::String;
use alloc::vec::Vec;

use xomvisor_memory::{Hardware, Map, PageKind, Physical, Region};

use crate::Error;
use crate::devices::{self, Devices, Grant};
use crate::machine::Machine;
use crate::reserved::Reserved;
use crate::tree::Tree;

/// The GIC's registers come in frames of this size.
pub const GIC_FRAME: u64 = 64 << 10;
/// How many kinds of hidden device the log names.
const NAMED: usize = 12;
const REMEDY: &str = "to use a disk or a network, put it behind an SMMUv3 (QEMU: -M iommu=smmuv3 -device \
    virtio-blk-pci,iommu_platform=on,disable-legacy=on,drive=...); dma = \"trust\" gives every device back, unconfined";

/// One CPU's redistributor.
pub struct Redistributor {
    /// Its first two frames: the controls, and the CPU's private interrupts.
    pub frames: Region,
    /// On a GICv4, the first page of the frame for virtual LPIs.
    pub virtual_controls: Option<Region>,
}

/// Finds the redistributors in a region, given the tree's stride if it has one.
pub type FindRedistributors<'a> =
    &'a dyn Fn(Region, Option<u64>) -> Result<Vec<Redistributor>, Error<'static>>;

/// All that decides the map.
pub struct Plan<'a> {
    /// RAM.
    pub machine: &'a Machine,
    /// The rule for devices.
    pub devices: &'a Devices,
    /// Firmware's regions.
    pub reserved: &'a Reserved,
    /// The guest's files, wherever they lie.
    pub files: &'a [Region],
    /// The hypervisor's memory.
    pub own: &'a [Region],
    /// Asks the hardware.
    pub redistributors: FindRedistributors<'a>,
}

impl Plan<'_> {
    /// Fills a map in which everything is hidden. Each step overrides those before it.
    pub fn lay_out<H: Hardware>(
        &self,
        tree: &Tree,
        map: &mut Map<H>,
    ) -> Result<(), Error<'static>> {
        if self.devices.writable_flash {
            log::warn!("the guest can write the flash, and so replace any firmware in it");
        }
        lay_out_addressable(map, &self.reserved.shared, PageKind::DeviceMemory)?;
        self.grant_devices(tree, map)?;
        restrict_devices(map, tree, self.devices)?;
        for bank in &self.machine.ram {
            map.lay_out(*bank, PageKind::Open)?;
        }
        lay_out_addressable(map, &self.reserved.withheld, PageKind::Hidden)?;
        for file in self.files {
            map.lay_out(*file, PageKind::Open)?;
        }
        for region in self.own {
            map.lay_out(*region, PageKind::Hidden)?;
        }
        Ok(())
    }

    fn grant_devices<H: Hardware>(
        &self,
        tree: &Tree,
        map: &mut Map<H>,
    ) -> Result<(), Error<'static>> {
        let limit = map.cpus().limit();
        let mut guarded = Vec::new();
        self.devices.grants(&tree.root(), &mut |_, region, grant| match grant {
            Grant::Redistributors(stride) if !self.devices.trusted => {
                for found in (self.redistributors)(region.below(limit), stride)? {
                    map.lay_out(found.frames, PageKind::Device)?;
                    guarded.push((Region::page_of(found.frames.start()), PageKind::Redistributor));
                    if let Some(page) = found.virtual_controls {
                        guarded.push((page, PageKind::VirtualLpis));
                    }
                }
                Ok(())
            }
            // The second frame has the register that a device writes to raise an interrupt.
            Grant::Its => {
                let frames =
                    |count: u64| region.below(region.start().saturating_add(count * GIC_FRAME));
                guarded.push((frames(1), PageKind::Its));
                lay_out_addressable(map, &[frames(2)], PageKind::Device)
            }
            Grant::Registers | Grant::Redistributors(_) => {
                lay_out_addressable(map, &[region], PageKind::Device)
            }
            Grant::Memory => lay_out_addressable(map, &[region], PageKind::DeviceMemory),
            Grant::Flash => lay_out_addressable(map, &[region], PageKind::Flash),
            Grant::Hidden => Ok(()),
        })?;
        // Last, so that no device whose registers overlap them can undo it.
        for (region, kind) in guarded {
            lay_out_addressable(map, &[region], kind)?;
        }
        Ok(())
    }
}

/// A tree may describe what lies beyond this CPU's physical addresses.
fn lay_out_addressable<H: Hardware>(
    map: &mut Map<H>,
    regions: &[Region],
    kind: PageKind,
) -> Result<(), Error<'static>> {
    let limit = map.cpus().limit();
    for region in regions {
        let part = region.below(limit);
        if part.size() != 0 {
            map.lay_out(part, kind)?;
        }
    }
    Ok(())
}

/// A second pass, since a hidden device may share a page with one that has been granted.
fn restrict_devices<H: Hardware>(
    map: &mut Map<H>,
    tree: &Tree,
    devices: &Devices,
) -> Result<(), Error<'static>> {
    let mut names: Vec<String> = Vec::new();
    devices.grants(&tree.root(), &mut |node, region, grant| {
        if grant != Grant::Hidden || region.size() == 0 {
            return Ok(());
        }
        let is_granted = |address| map.kind(Physical(address)) == PageKind::Device;
        if is_granted(region.start()) || is_granted(region.end() - 1) {
            log::warn!("a device shares a page with {}, and is hidden with it", node.name());
        }
        let name = node.name().split('@').next().unwrap_or_default();
        let is_missed = node.is_enabled() && !devices.is_taken(node);
        if is_missed && names.len() < NAMED && !names.iter().any(|named| named == name) {
            names.push(name.into());
        }
        lay_out_addressable(map, &[region], PageKind::Hidden)
    })?;
    if !names.is_empty() {
        log::info!("hidden, since their DMA cannot be confined: {}", names.join(", "));
        log::info!("{REMEDY}");
    }
    for name in &devices.declared {
        if !tree.root().any(&mut |node| devices::is_named(node, name)) {
            log::warn!("no device matches {name} in no-dma-devices");
        }
    }
    Ok(())
}
