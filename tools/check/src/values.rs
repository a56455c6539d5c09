//! What the audit knows of the values in a function's registers.

use bitflags::bitflags;

bitflags! {
    /// What is known of one value.
    #[derive(Clone, Copy, Default, PartialEq, Eq)]
    pub struct Value: u8 {
        /// It may come from writable memory: by a load, or as the result of a call.
        const LOADED = 1 << 0;
        /// It may have waited in a callee's frame.
        const SPILLED = 1 << 1;
        /// It may come from an authentication whose outcome nothing has looked at.
        const UNCHECKED = 1 << 2;
        /// It may be the return address, as that arrived.
        const RETURN_ADDRESS = 1 << 3;
        /// It may be the return address, as it came back from the frame record.
        const RESTORED = 1 << 4;
        /// It surely points into read-only memory.
        const CONSTANT = 1 << 5;
        /// It surely has the bit that marks the upper half of the address space.
        const UPPER_HALF = 1 << 6;
    }
}

impl Value {
    const CERTAINTIES: Self = Self::CONSTANT.union(Self::UPPER_HALF);
    /// What passes to any value that is computed from this one.
    pub const TAINTS: Self = Self::LOADED.union(Self::SPILLED).union(Self::UNCHECKED);

    /// What is known after adding an immediate, or the like.
    pub fn derived(self) -> Self {
        self & (Self::TAINTS | Self::CONSTANT)
    }
}

/// The values of x0 to x30. Register 31, which is SP or XZR, is never anything.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct State([Value; 31]);

impl State {
    pub fn get(&self, register: u32) -> Value {
        self.0.get(register as usize).copied().unwrap_or_default()
    }

    pub fn set(&mut self, register: u32, value: Value) {
        if let Some(slot) = self.0.get_mut(register as usize) {
            *slot = value;
        }
    }

    /// Notes a load through a register, or a test of it. If that holds what came of an authentication,
    /// a failure cannot go unseen any more.
    pub fn look_at(&mut self, register: u32) {
        if self.get(register).contains(Value::UNCHECKED) {
            self.0.iter_mut().for_each(|value| value.remove(Value::UNCHECKED));
        }
    }

    /// Where two paths meet, the worse case holds.
    pub fn join(self, other: Self) -> Self {
        Self(std::array::from_fn(|index| {
            let (one, other) = (self.0[index], other.0[index]);
            (one | other).difference(Value::CERTAINTIES) | one & other
        }))
    }
}
