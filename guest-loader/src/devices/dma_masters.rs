//! The SMMUs that the hypervisor has taken, and whose DMA they confine.

use alloc::string::String;
use alloc::vec::Vec;

use xomvisor_memory::Region;
use xomvisor_policy::smmu_queues::Master;

use crate::machine::{Device, Machine, Streams};

/// How many masters the log can name. It gives the stream of any other.
const MAX_MASTERS: usize = 256;

/// One that the hypervisor has taken.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Smmu {
    /// Its registers.
    pub registers: Region,
    /// The size of the stream IDs that it can serve.
    pub stream_bits: u32,
    /// What other devices call it.
    pub handle: Option<u64>,
    /// Those devices.
    pub masters: Vec<Master>,
}

impl Smmu {
    fn has(&self, streams: &Streams) -> bool {
        self.handle == Some(streams.iommu)
    }
}

fn streams_of(device: &Device) -> &[Streams] {
    device.dma.as_ref().map_or(&[], |dma| &dma.streams)
}

/// How many bits it takes to number every stream that some device has in `smmu`.
pub(super) fn bits_in_use(machine: &Machine, smmu: &Device) -> u32 {
    let all = machine.devices.iter().flat_map(|device| &device.dma).flat_map(|dma| &dma.highest);
    let own = all.filter(|(iommu, _)| smmu.handle == Some(*iommu));
    own.map(|(_, stream)| u64::BITS - stream.leading_zeros()).max().unwrap_or(0)
}

/// Whether a device names one of `smmus` for any of its DMA.
pub fn is_behind(smmus: &[Smmu], device: &Device) -> bool {
    streams_of(device).iter().any(|streams| smmus.iter().any(|smmu| smmu.has(streams)))
}

/// Whether all of a device's DMA passes through `smmus`, and works there. The one set of tables makes every
/// access a cached one, which only a coherent device may make.
pub fn confine(smmus: &[Smmu], device: &Device) -> bool {
    let Some(dma) = &device.dma else { return false };
    let is_served = |&(iommu, stream): &(u64, u64)| {
        smmus.iter().any(|smmu| smmu.handle == Some(iommu) && stream < 1 << smmu.stream_bits)
    };
    dma.is_translated && dma.is_coherent && dma.highest.iter().all(is_served)
}

/// Fills in their masters, and says whether they confine every one.
pub(super) fn find_masters(smmus: &mut [Smmu], machine: &Machine) -> bool {
    let mut confine_all = true;
    let mut room = MAX_MASTERS;
    for device in &machine.devices {
        if !device.is_enabled || !is_behind(smmus, device) {
            continue;
        }
        confine_all &= confine(smmus, device);
        for streams in streams_of(device).iter().take(room) {
            room -= 1;
            if let Some(smmu) = smmus.iter_mut().find(|smmu| smmu.has(streams)) {
                smmu.masters.push(Master {
                    name: String::from(device.name()).leak(),
                    streams: streams.ids.clone(),
                    requester: streams.requester,
                });
            }
        }
    }
    confine_all
}
