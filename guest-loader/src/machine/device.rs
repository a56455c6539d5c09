//! A device, as far as it matters to the hypervisor.

use alloc::boxed::Box;
use alloc::string::String;
use alloc::vec::Vec;
use core::ops::Range;

use xomvisor_memory::Region;

/// What kind of device it is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Class {
    /// An SMMUv3.
    Smmu,
    /// A GIC's ITS.
    Its,
    /// The rest of a GIC.
    Gic,
    /// One that is known not to reach memory by itself.
    Passive,
    /// Flash, which may hold firmware.
    Flash,
    /// The register that says why ACPI's event device has interrupted. To read it starts nothing.
    EventRegister,
    /// A bus whose registers span all that is on it.
    Bus,
    /// One whose driver could only fault. Its `flaw` says why.
    Unusable,
    /// Any other. It may do DMA.
    #[default]
    Other,
}

/// What a range of addresses is to its device.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// Registers that its driver uses.
    Registers,
    /// GICv3 redistributors, with their stride if firmware gives one.
    Redistributors(Option<u64>),
    /// Registers that the guest has no use for.
    Spare,
    /// The configuration space of PCI buses that bypass its IOMMU, though its other buses do not.
    Bypassing,
    /// A window onto a PCI bus.
    Window,
    /// One that is prefetchable.
    MemoryWindow,
}

/// A run of stream IDs.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Streams {
    /// The [`Device::handle`] of their IOMMU.
    pub iommu: u64,
    /// The IDs.
    pub ids: Range<u64>,
    /// On PCI, the requester ID of the first.
    pub requester: Option<u64>,
}

/// The way that a device's DMA takes.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Dma {
    /// It sees the CPUs' caches.
    pub is_coherent: bool,
    /// All of it passes through the IOMMUs in `highest`.
    pub is_translated: bool,
    /// The handle of each of its IOMMUs, with the highest stream ID that it can have there.
    pub highest: Vec<(u64, u64)>,
    /// Its first streams, by which the log names it.
    pub streams: Vec<Streams>,
}

impl Dma {
    /// How many runs of streams are kept.
    pub(crate) const MAX_STREAMS: usize = 256;
    /// A device with more IOMMUs than this counts as bypassing them.
    const MAX_IOMMUS: usize = 64;

    /// Notes a stream that it can have. Returns whether there was room for that.
    pub(crate) fn reaches(&mut self, iommu: u64, stream: u64) -> bool {
        if let Some((_, highest)) = self.highest.iter_mut().find(|(known, _)| *known == iommu) {
            *highest = stream.max(*highest);
        } else if self.highest.len() < Self::MAX_IOMMUS {
            self.highest.push((iommu, stream));
        } else {
            return false;
        }
        true
    }
}

/// One device.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Device {
    /// Its path in the tree or in ACPI's namespace. One from another table of ACPI's has only a name.
    pub path: String,
    /// Its `compatible`, or its `_HID` and `_CID`, with a NUL between one and the next.
    pub models: String,
    /// The place of the nearest device that it is below.
    pub parent: Option<usize>,
    /// Where the front end has found it, so that it can be left out of the guest's description.
    pub origin: Option<usize>,
    /// What other devices call it.
    pub handle: Option<u64>,
    /// Its kind.
    pub class: Class,
    /// Whether a driver may use it.
    pub is_enabled: bool,
    /// Whether it turns other devices' writes into interrupts.
    pub is_msi_controller: bool,
    /// What an SMMU or an ITS is known to lack, or why a device is unusable.
    pub flaw: Option<&'static str>,
    /// Its physical addresses.
    pub ranges: Vec<(Region, Role)>,
    /// `None` if it names no IOMMU.
    pub dma: Option<Box<Dma>>,
}

impl Device {
    /// The last part of a path in a tree, or the whole of any other.
    pub fn name(&self) -> &str {
        self.path.rsplit('/').next().unwrap_or_default()
    }

    /// The first of its models.
    pub fn model(&self) -> Option<&str> {
        self.models.split('\0').next().filter(|model| !model.is_empty())
    }

    /// A word for all devices that are like it.
    pub fn kind(&self) -> &str {
        match self.model() {
            Some(model) if self.path.starts_with('\\') => model,
            _ => self.name().split('@').next().unwrap_or_default(),
        }
    }

    /// Whether an entry of `no-dma-devices`, which is a whole path or a model, means it.
    pub fn is_named(&self, name: &str) -> bool {
        if name.starts_with(['/', '\\']) {
            self.path == name
        } else {
            self.models.split('\0').any(|model| model == name)
        }
    }

    /// Its first range of addresses.
    pub fn registers(&self) -> Option<Region> {
        Some(self.ranges.first()?.0)
    }

    /// Gives back the room that it does not need, and returns what it then takes of the pool.
    pub(super) fn shrink(&mut self) -> usize {
        fn block<T>(list: &mut Vec<T>) -> usize {
            list.shrink_to_fit();
            size_of_val(&list[..]).next_power_of_two()
        }
        self.path.shrink_to_fit();
        self.models.shrink_to_fit();
        // The list of devices doubles as it grows.
        let mut size = 2 * size_of::<Self>() + block(&mut self.ranges);
        size += self.path.len().next_power_of_two() + self.models.len().next_power_of_two();
        if let Some(dma) = &mut self.dma {
            size += size_of::<Dma>().next_power_of_two();
            size += block(&mut dma.highest) + block(&mut dma.streams);
        }
        size
    }
}
