//! The guest's general-purpose registers.

use xomvisor_policy::trap::Gpr;

/// The guest's x0 to x30 during a trap.
#[repr(C, align(16))]
pub struct GuestRegisters {
    pub x: [u64; 31],
}

impl GuestRegisters {
    /// Reads a register, or XZR.
    pub fn get(&self, register: Gpr) -> u64 {
        self.x.get(usize::from(register)).copied().unwrap_or(0)
    }

    /// Writes a register, or XZR.
    pub fn set(&mut self, register: Gpr, value: u64) {
        if let Some(slot) = self.x.get_mut(usize::from(register)) {
            *slot = value;
        }
    }
}
