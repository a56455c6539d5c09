//! Devices' registers.

use xomvisor_memory::Region;

/// A range of registers that EL2 has mapped.
#[derive(Clone, Copy)]
pub struct Mmio(Region);

impl Mmio {
    /// # Safety
    ///
    /// `region` must be a device's registers, and mapped for good. Whoever writes to them answers for
    /// what the device then does to memory.
    pub const unsafe fn new(region: Region) -> Self {
        Self(region)
    }

    pub fn region(self) -> Region {
        self.0
    }

    fn place<T>(self, offset: u64) -> *mut T {
        let address = self.0.start() + offset;
        let size = size_of::<T>() as u64;
        assert!(address.is_multiple_of(size) && address + size <= self.0.end());
        address as *mut T
    }

    pub fn read<T: bytemuck::Pod>(self, offset: u64) -> T {
        // SAFETY: the register is mapped and aligned.
        unsafe { self.place::<T>(offset).read_volatile() }
    }

    pub fn write<T: bytemuck::Pod>(self, offset: u64, value: T) {
        // SAFETY: the register is mapped and aligned.
        unsafe { self.place::<T>(offset).write_volatile(value) }
    }
}

/// How often a device is looked at before it is given up.
const PATIENCE: u32 = 10_000_000;

/// Waits for a device, and returns whether it got `done`.
#[must_use]
pub fn wait(done: impl Fn() -> bool) -> bool {
    for _ in 0..PATIENCE {
        if done() {
            return true;
        }
    }
    false
}
