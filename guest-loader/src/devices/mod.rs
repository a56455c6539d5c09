//! Which devices the guest gets.
//!
//! DMA does not pass through stage 2. So unless `dma = "trust"`, the guest gets only devices that
//! are known not to reach memory by themselves, and those that sit behind the hypervisor's SMMUs.

pub mod dma_masters;
pub mod smmu_identity;

use alloc::string::String;
use alloc::vec::Vec;

use xomvisor_memory::Region;

use self::dma_masters::Smmu;
use crate::config::Config;
use crate::machine::{Class, Device, MAX_REGIONS, Machine, Role};

/// Why the devices cannot be made safe.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs, reason = "the messages say it")]
pub enum Error {
    #[error(
        "firmware has left LPIs on in the GIC redistributor at {0:#x}, so it can write memory: have firmware leave them off, or set dma = \"trust\""
    )]
    LpisEnabled(u64),
    #[error(
        "the SMMU at {0:#x} does not respond: correct the device tree or the IORT, or remove its node"
    )]
    SmmuStuck(u64),
}

/// What only the hardware can say. Each error is what the device lacks.
pub trait Probe {
    /// The size of the stream IDs that the SMMU at `registers` is to serve. Its devices use `wanted` bits.
    fn smmu(&mut self, registers: Region, wanted: u32) -> Result<u32, &'static str>;

    /// Takes the ITS at `registers` for the hypervisor.
    fn its(&mut self, registers: Region) -> Result<(), &'static str>;
}

/// What a range of addresses is to the guest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Grant {
    /// The guest's.
    Registers,
    /// GICv3 redistributors, with their stride if firmware gives one.
    Redistributors(Option<u64>),
    /// An ITS that the hypervisor stands in for.
    Its,
    /// A prefetchable PCI window.
    Memory,
    /// Flash that the guest may only read.
    Flash,
    /// Other registers that the guest may only read.
    ReadOnly,
    /// Not the guest's.
    Hidden,
}

/// The rule for devices on this boot.
#[derive(Clone, Debug, Default)]
pub struct Devices {
    /// The SMMUs that the hypervisor has taken.
    pub smmus: Vec<Smmu>,
    /// The registers of each ITS that it stands in for.
    pub itses: Vec<Region>,
    /// The handles of the MSI controllers that the guest gets.
    pub msi_controllers: Vec<u64>,
    /// `no-dma-devices`: models and paths.
    pub declared: Vec<String>,
    /// `dma = "trust"`.
    pub trusted: bool,
    /// Whether the guest may write flash, and so replace any firmware in it.
    pub writable_flash: bool,
}

impl Devices {
    /// Takes each SMMU and ITS that can do its job, and logs why any other cannot.
    pub fn choose(machine: &Machine, config: &Config, probe: &mut dyn Probe) -> Self {
        let trusted = config.trust_dma;
        let writable_flash = config.writable_flash.unwrap_or(trusted);
        let mut devices = Self {
            declared: config.no_dma_devices.clone(),
            trusted,
            writable_flash,
            ..Self::default()
        };
        for device in machine.devices.iter().filter(|device| device.is_enabled) {
            if let (Class::Unusable, Some(flaw)) = (device.class, device.flaw) {
                log::warn!("{} is hidden, since {flaw}", device.name());
            }
            if let Err(lack) = devices.consider(machine, device, probe) {
                log::warn!("{} lacks {lack}, so xomvisor does not use it", device.name());
            }
        }
        if !devices.smmus.is_empty() && !dma_masters::find_masters(&mut devices.smmus, machine) {
            let outcome = if trusted { "the guest gets the SMMUs" } else { "it is hidden" };
            log::warn!(
                "a device behind an SMMU is not dma-coherent, has a stream ID that is too high, or can bypass it: {outcome}"
            );
            if trusted {
                devices.smmus.clear();
            }
        }
        devices
    }

    fn consider(
        &mut self,
        machine: &Machine,
        device: &Device,
        probe: &mut dyn Probe,
    ) -> Result<(), &'static str> {
        let Some(registers) = device.registers() else { return Ok(()) };
        if self.is_taken(device) || self.stands_in_for(device) {
            return Ok(());
        }
        let is_wanted = device.class == Class::Smmu || device.class == Class::Its && !self.trusted;
        if is_wanted && let Some(lack) = device.flaw {
            return Err(lack);
        }
        if device.class == Class::Smmu {
            let stream_bits = probe.smmu(registers, dma_masters::bits_in_use(machine, device))?;
            let handle = device.handle;
            self.smmus.push(Smmu { registers, stream_bits, handle, masters: Vec::new() });
        } else if is_wanted {
            probe.its(registers)?;
            self.itses.push(registers);
        }
        if let Some(handle) = device.handle
            && device.is_msi_controller
            && !self.bars(device)
            && self.msi_controllers.len() < MAX_REGIONS
        {
            self.msi_controllers.push(handle);
        }
        Ok(())
    }

    /// Whether a device is an SMMU that the hypervisor has taken.
    pub fn is_taken(&self, device: &Device) -> bool {
        let is_ours = |smmu: &Smmu| device.registers() == Some(smmu.registers);
        device.class == Class::Smmu && self.smmus.iter().any(is_ours)
    }

    /// Whether a device is an ITS that the hypervisor stands in for.
    pub fn stands_in_for(&self, device: &Device) -> bool {
        device.class == Class::Its && device.registers().is_some_and(|it| self.itses.contains(&it))
    }

    /// Whether a device, and all below it, is kept from the guest for its protection. A driver cannot even
    /// identify flash without writing to it.
    pub fn hides(&self, device: &Device) -> bool {
        device.is_enabled && (self.bars(device) || self.protects_flash(device))
    }

    /// Whether a device, and all below it, is left out of what the guest is told, for any reason. `is_hidden`
    /// says whether the guest cannot reach an address.
    pub fn leaves_out(&self, device: &Device, is_hidden: &dyn Fn(u64) -> bool) -> bool {
        self.hides(device) || device.class == Class::Unusable || is_cut_off(device, is_hidden)
    }

    /// Whether the guest must not reach a device's registers. To be disabled stops only a driver.
    fn bars(&self, device: &Device) -> bool {
        if self.is_taken(device) {
            return true;
        }
        !self.trusted && !device.ranges.is_empty() && !self.is_safe(device)
    }

    /// Whether a device cannot reach memory that stage 2 protects.
    fn is_safe(&self, device: &Device) -> bool {
        matches!(device.class, Class::Passive | Class::Flash | Class::Gic | Class::EventRegister)
            || self.stands_in_for(device)
            || self.confines(device)
            || self.is_declared(device)
    }

    fn is_declared(&self, device: &Device) -> bool {
        self.declared.iter().any(|name| device.is_named(name))
    }

    /// Whether the settings say that a device is safe.
    pub(crate) fn vouches_for(&self, device: &Device) -> bool {
        self.trusted || self.is_declared(device)
    }

    /// Whether the hypervisor's SMMUs confine a device.
    pub fn confines(&self, device: &Device) -> bool {
        !self.smmus.is_empty() && dma_masters::confine(&self.smmus, device)
    }

    /// Whether a device is flash that the guest may only read.
    pub fn protects_flash(&self, device: &Device) -> bool {
        !self.writable_flash && device.class == Class::Flash
    }

    /// Whether the guest could be given a virtio device, and with it more RAM.
    pub fn may_include_virtio(&self, machine: &Machine) -> bool {
        machine.is_virtual && (self.trusted || !self.smmus.is_empty())
    }

    /// Each range of addresses that is granted or hidden, with its device.
    pub fn grants<'a>(
        &'a self,
        machine: &'a Machine,
    ) -> impl Iterator<Item = (&'a Device, Region, Grant)> {
        machine.devices.iter().flat_map(move |device| {
            let is_barred = self.bars(device);
            let is_given =
                device.is_enabled && !machine.ancestors(device).any(|above| self.bars(above));
            device.ranges.iter().enumerate().filter_map(move |(index, &(region, role))| {
                let grant = match role {
                    Role::Window | Role::MemoryWindow if is_barred => return None,
                    _ if is_barred => Grant::Hidden,
                    _ if is_given => self.grant(device, index, role)?,
                    _ => return None,
                };
                Some((device, region, grant))
            })
        })
    }

    /// What one range of a device that is safe becomes.
    fn grant(&self, device: &Device, index: usize, role: Role) -> Option<Grant> {
        let is_vouched_for = self.vouches_for(device);
        Some(match role {
            Role::Spare => return None,
            Role::Bypassing if !is_vouched_for => return None,
            Role::Redistributors(stride) => Grant::Redistributors(stride),
            Role::MemoryWindow => Grant::Memory,
            Role::Window | Role::Bypassing => Grant::Registers,
            Role::Registers => match device.class {
                Class::Its if self.stands_in_for(device) && index == 0 => Grant::Its,
                Class::Its if self.stands_in_for(device) => return None,
                // A bus's registers span all that is on it, even what firmware does not list.
                Class::Bus if !self.trusted && self.is_declared(device) => return None,
                Class::Flash if !self.writable_flash => Grant::Flash,
                Class::EventRegister if !is_vouched_for => Grant::ReadOnly,
                _ => Grant::Registers,
            },
        })
    }
}

/// Whether a device has lost a page that it shares with a hidden one, so that its driver would fault.
pub fn is_cut_off(device: &Device, is_hidden: &dyn Fn(u64) -> bool) -> bool {
    // A GIC never gets all of its ranges, and nor does a bus.
    if !device.is_enabled || matches!(device.class, Class::Gic | Class::Its | Class::Bus) {
        return false;
    }
    device.ranges.iter().any(|&(region, role)| {
        role == Role::Registers
            && region.size() != 0
            && (is_hidden(region.start()) || is_hidden(region.end() - 1))
    })
}
