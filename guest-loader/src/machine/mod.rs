//! The machine, as a plain value. `from_tree/` and `acpi/` make one, and all that is decided is decided from it.

mod device;
mod memory;

use alloc::vec::Vec;

pub use xomvisor_abi::MAX_CPUS;
use xomvisor_console::uart::Uart;
use xomvisor_memory::Region;

pub use self::device::{Class, Device, Dma, Role, Streams};
pub use self::memory::Memory;
pub(crate) use self::memory::{join, without};

/// The most memory banks, and the most reserved regions.
pub const MAX_REGIONS: usize = 256;
/// The most ranges of addresses that one device can have.
pub(crate) const MAX_RANGES: usize = 1024;
/// The most idle states.
const MAX_IDLE_STATES: usize = 64;
/// Standby of one core, in either format of a `power_state`.
const STANDBY: u32 = 0;
/// How much of the pool the devices may take while boot lasts.
const ROOM_FOR_DEVICES: usize = 640 << 10;

/// Why the machine cannot be used.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs, reason = "the messages say it")]
pub enum Error {
    #[error("the device tree describes no RAM: add a node with device_type = \"memory\"")]
    NoRam,
    #[error(
        "the device tree has more than {MAX_REGIONS} memory banks or reserved regions: merge some"
    )]
    TooManyRegions,
    #[error("firmware describes more devices or registers than there is room for: remove some")]
    TooManyDevices,
    #[error(
        "RAM is in too many small pieces to be mapped: align reserved regions to 2 MiB, or remove some"
    )]
    Scattered,
    #[error("the device tree has no CPU with the boot CPU's MPIDR, {0:#x}: correct /cpus")]
    NoBootCpu(u64),
    #[error(
        "the device tree has no PSCI 0.2 node with method = \"smc\": xomvisor needs PSCI firmware below it"
    )]
    NoPsci,
    #[error(
        "a CPU in the device tree has an enable-method other than \"psci\": xomvisor could not protect it"
    )]
    EnableMethod,
}

/// A UART to print on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Console {
    /// Where it is. The offsets in `uart` are aligned, and inside.
    pub registers: Region,
    /// How it works.
    pub uart: Uart,
    /// A value for its first word that turns the transmitter on, if it may be off.
    pub enable: Option<u32>,
}

impl Console {
    /// `None` if a register would be outside `registers`, or not aligned.
    pub(crate) fn new(registers: Region, uart: Uart, enable: Option<u32>) -> Option<Self> {
        let fits = |offset: u64| {
            offset + uart.width <= registers.size()
                && (registers.start() + offset).is_multiple_of(uart.width)
        };
        if fits(uart.data) && fits(uart.status) {
            Some(Self { registers, uart, enable })
        } else {
            None
        }
    }
}

/// A region that firmware has reserved, and that something may use.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CarveOut {
    /// Where it is. That need not be in RAM.
    pub region: Region,
    /// Only its own driver may map it.
    pub no_map: bool,
    /// The guest has a use for it, whichever devices it gets.
    pub is_always_used: bool,
    /// The devices that use it, by their places in [`Machine::devices`].
    pub users: Vec<usize>,
}

/// All that the hypervisor needs to know of the machine.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Machine {
    /// RAM.
    pub memory: Memory,
    /// The CPUs' affinity values, the boot CPU first.
    pub cpus: Vec<u64>,
    /// The values of `power_state` in which a CPU may be suspended. Firmware knows deeper ones, in which an SMMU
    /// or the hypervisor's memory can lose its contents.
    pub idle_states: Vec<u32>,
    /// The UART for the log.
    pub console: Option<Console>,
    /// The GIC, the IOMMUs and all other devices. Each comes after the one that it is below.
    pub devices: Vec<Device>,
    /// The reserved regions that devices refer to.
    pub carve_outs: Vec<CarveOut>,
    /// Memory outside RAM through which firmware talks to the guest or to its devices.
    pub firmware_memory: Vec<Region>,
    /// It is a virtual machine, which could be offered more RAM.
    pub is_virtual: bool,
    /// What the devices and the lists of users take of the pool.
    size: usize,
}

impl Machine {
    /// One with nothing in it, whose CPUs can stand by.
    pub(crate) fn new() -> Self {
        Self { idle_states: alloc::vec![STANDBY], ..Self::default() }
    }

    /// Takes the CPUs that firmware lists, with `boot_cpu` first. Returns whether that is among them.
    #[must_use]
    pub(crate) fn add_cpus(&mut self, listed: impl Iterator<Item = u64>, boot_cpu: u64) -> bool {
        self.cpus.push(boot_cpu);
        let mut has_boot_cpu = false;
        let mut left_out = 0;
        for affinity in listed {
            if affinity == boot_cpu {
                has_boot_cpu = true;
            } else if self.cpus.len() == MAX_CPUS {
                left_out += 1;
            } else if !self.cpus.contains(&affinity) {
                self.cpus.push(affinity);
            }
        }
        if left_out != 0 {
            log::warn!("{left_out} CPU(s) stay off, since xomvisor starts at most {MAX_CPUS}");
        }
        has_boot_cpu
    }

    pub(crate) fn add_idle_state(&mut self, state: u32) {
        if !self.idle_states.contains(&state) && self.idle_states.len() < MAX_IDLE_STATES {
            self.idle_states.push(state);
        }
    }

    /// Returns its place in [`Self::devices`].
    pub(crate) fn add_device(&mut self, mut device: Device) -> Result<usize, Error> {
        self.charge(device.shrink())?;
        self.devices.try_reserve(1).map_err(|_| Error::TooManyDevices)?;
        self.devices.push(device);
        Ok(self.devices.len() - 1)
    }

    /// Counts bytes of the pool, so that no description can exhaust it.
    pub(crate) fn charge(&mut self, size: usize) -> Result<(), Error> {
        self.size += size;
        if self.size > ROOM_FOR_DEVICES { Err(Error::TooManyDevices) } else { Ok(()) }
    }

    /// The devices that one is below, the nearest first.
    pub fn ancestors<'a>(&'a self, device: &Device) -> impl Iterator<Item = &'a Device> + use<'a> {
        let parent_of = |device: &Device| self.devices.get(device.parent?);
        core::iter::successors(parent_of(device), move |device| self.devices.get(device.parent?))
    }
}
