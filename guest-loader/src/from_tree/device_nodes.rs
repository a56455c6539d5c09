//! The nodes that are devices.

use alloc::boxed::Box;
use alloc::string::String;
use alloc::vec::Vec;

use xomvisor_memory::Region;

use super::{find_uart, quirks, requesters};
use crate::machine::{Class, Device, Dma, Error, MAX_RANGES, Machine, Role, Streams};
use crate::tree::{Node, records};

/// Devices that cannot reach memory by themselves, beside every UART that can be the console. The commands of a
/// TPM with the TIS interface pass through a register.
const PASSIVE: &[&str] =
    &["arm,pl031", "arm,pl061", "arm,sp804", "arm,sp805", "arm,gic-v2m-frame", "tcg,tpm-tis-mmio"];
const GICS: &[&str] = &["arm,cortex-a15-gic", "arm,gic-400", "qcom,msm-qgic2", GIC_V3];
const GIC_V3: &str = "arm,gic-v3";
/// Of a GICv2's registers the guest gets the first two: the distributor and the CPU interface.
const GIC_V2_RANGES: usize = 2;
/// No more of a `compatible` is kept.
const MAX_MODELS_SIZE: usize = 4096;

/// The device that a node of the machine's tree has become.
pub fn device_of<'a>(machine: &'a Machine, node: &Node) -> Option<&'a Device> {
    machine.devices.get(index_of(machine, node)?)
}

pub(super) fn index_of(machine: &Machine, node: &Node) -> Option<usize> {
    machine.devices.binary_search_by_key(&Some(node.place()), |device| device.origin).ok()
}

/// A node's whole path.
pub fn path_of(node: &Node) -> String {
    let Some(parent) = node.parent() else { return String::new() };
    path_of(parent) + "/" + node.name()
}

pub(super) fn add_all(machine: &mut Machine, root: &Node) -> Result<(), Error> {
    add_below(machine, root, root, None, false)
}

/// What is on PCI is confined with its host bridge or hidden with it, so it has no addresses of its own.
fn add_below(
    machine: &mut Machine,
    root: &Node,
    bus: &Node,
    parent: Option<usize>,
    is_on_pci: bool,
) -> Result<(), Error> {
    for node in bus.children() {
        let is_memory = node.has_type("memory") || bus.is_top("reserved-memory");
        let mut index = parent;
        if let Some(device) = describe(root, &node, !is_memory && !is_on_pci)? {
            index = Some(machine.add_device(Device { parent, ..device })?);
        }
        add_below(machine, root, &node, index, is_on_pci || node.has_type("pci"))?;
    }
    Ok(())
}

/// `None` if nothing about the node matters.
fn describe(root: &Node, node: &Node, has_addresses: bool) -> Result<Option<Device>, Error> {
    let class = classify(node);
    let ranges = if has_addresses { ranges(node, class)? } else { Vec::new() };
    let dma = dma(node);
    if ranges.is_empty() && dma.is_none() && !matches!(class, Class::Flash | Class::Unusable) {
        return Ok(None);
    }
    let flaw = match class {
        // The tree's word overrides the SMMU's own ID registers.
        Class::Smmu if !node.is_dma_coherent() => Some("dma-coherent in its node"),
        Class::Its => quirks::its_lack(root, node),
        Class::Unusable => Some("its system registers trap"),
        _ => None,
    };
    let models = node.bytes("compatible").unwrap_or_default();
    let models = models.strip_suffix(&[0]).unwrap_or(models);
    Ok(Some(Device {
        path: path_of(node),
        models: String::from_utf8_lossy(&models[..models.len().min(MAX_MODELS_SIZE)]).into(),
        parent: None,
        origin: Some(node.place()),
        handle: node.number("phandle"),
        class,
        is_enabled: node.is_enabled(),
        is_msi_controller: class == Class::Its || node.has("msi-controller"),
        flaw,
        ranges,
        dma,
    }))
}

fn classify(node: &Node) -> Class {
    let classes: [(&[&[&str]], Class); 8] = [
        (&[&["arm,smmu-v3"]], Class::Smmu),
        (&[&["arm,gic-v3-its"]], Class::Its),
        (&[quirks::OF_SYSTEM_REGISTERS], Class::Unusable),
        (&[&["cfi-flash"]], Class::Flash),
        (&[GICS], Class::Gic),
        (&[PASSIVE], Class::Passive),
        (&find_uart::MODELS, Class::Passive),
        (&[&["simple-bus"]], Class::Bus),
    ];
    if !node.has("compatible") {
        return Class::Other;
    }
    let found = classes.iter().find(|(models, _)| node.is_in(models));
    found.map_or(Class::Other, |(_, class)| *class)
}

fn ranges(node: &Node, class: Class) -> Result<Vec<(Region, Role)>, Error> {
    let mut ranges = Vec::new();
    for (index, region) in node.registers().take(MAX_RANGES + 1).enumerate() {
        let usable = requesters::usable_part(node, region);
        ranges.push((
            usable,
            if class == Class::Gic { gic_role(node, index) } else { Role::Registers },
        ));
        let [_, rest] = region.without(usable);
        if rest.size() != 0 {
            ranges.push((rest, Role::Spare));
        }
    }
    if !ranges.is_empty() && node.has_type("pci") {
        for (window, is_prefetchable) in node.windows().take(MAX_RANGES) {
            ranges.push((window, if is_prefetchable { Role::MemoryWindow } else { Role::Window }));
        }
    }
    if ranges.len() > MAX_RANGES { Err(Error::TooManyDevices) } else { Ok(ranges) }
}

/// The role of one entry in a GIC's `reg`.
fn gic_role(node: &Node, index: usize) -> Role {
    let redistributors = 1..=node.number("#redistributor-regions").unwrap_or(1) as usize;
    if node.is_compatible(GIC_V3) && redistributors.contains(&index) {
        Role::Redistributors(node.number("redistributor-stride"))
    } else if index < GIC_V2_RANGES {
        Role::Registers
    } else {
        Role::Spare
    }
}

fn dma(node: &Node) -> Option<Box<Dma>> {
    let (map, list) = (node.bytes("iommu-map"), node.bytes("iommus"));
    map.or(list)?;
    let list = list.unwrap_or_default();
    let streams = streams_of(node, map.unwrap_or_default(), list).take(Dma::MAX_STREAMS).collect();
    let mut dma = Dma { is_coherent: node.is_dma_coherent(), streams, ..Dma::default() };
    let has_streams = match map {
        Some(map) => requesters::are_all_served(node, map, |iommu, id| dma.reaches(iommu, id)),
        None => !list.is_empty(),
    };
    dma.is_translated = has_streams
        && list.len().is_multiple_of(8)
        && records(list, [1; 2]).all(|[iommu, id]| dma.reaches(iommu, id));
    Some(Box::new(dma))
}

fn streams_of(node: &Node, map: &[u8], list: &[u8]) -> impl Iterator<Item = Streams> {
    // With a mask, one stream can stand for many requesters.
    let is_masked = node.has("iommu-map-mask");
    let mapped = records(map, [1; 4]).map(move |[requester, iommu, first, count]| Streams {
        iommu,
        ids: first..first + count,
        requester: if is_masked { None } else { Some(requester) },
    });
    let listed = |[iommu, id]: [u64; 2]| Streams { iommu, ids: id..id + 1, requester: None };
    mapped.chain(records(list, [1; 2]).map(listed))
}
