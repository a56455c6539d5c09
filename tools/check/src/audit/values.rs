//! What the audit knows of the CPU's registers at one instruction.

use bitflags::bitflags;

use crate::instruction::{LR, X16, X17, X18};

/// These two system registers are followed as if they came after XZR.
pub const ELR: u32 = 32;
pub const SPSR: u32 = 33;
const XZR: u32 = 31;
const REGISTERS: u32 = 34;

/// The general-purpose registers that an exception's signature covers.
pub const SIGNED: [u32; 3] = [X16, X17, LR];

bitflags! {
    /// What is known of one value.
    #[derive(Clone, Copy, Default, PartialEq, Eq)]
    pub struct Facts: u16 {
        /// It may come from writable memory: by a load, or as the result of a call.
        const LOADED = 1 << 0;
        /// It may have waited in a callee's frame.
        const SPILLED = 1 << 1;
        /// It may have waited unsigned in an exception's frame, or come from a system register that
        /// the kernel loads from writable memory.
        const EXPOSED = 1 << 2;
        /// It may show the valid signature of a value that is not trusted.
        const SECRET = 1 << 3;
        /// It may come from an authentication whose outcome nothing has looked at.
        const UNCHECKED = 1 << 4;
        /// It may be the return address, as that arrived.
        const RETURN_ADDRESS = 1 << 5;
        /// It may be the return address, as it came back from the frame record.
        const RESTORED = 1 << 6;
        /// Unless it was exposed, it surely points into read-only memory.
        const CONSTANT = 1 << 7;
        /// It surely has the bit that marks the upper half of the address space.
        const UPPER_HALF = 1 << 8;
        /// It surely is not zero.
        const NOT_ZERO = 1 << 9;
        /// As a saved PSTATE, it surely names EL0.
        const FOR_EL0 = 1 << 10;
        /// Unless it was exposed, it surely is the modifier of a listed data pointer.
        const FOR_DATA = 1 << 11;
    }
}

impl Facts {
    /// The ways in which a value can be the adversary's choice.
    pub const UNTRUSTED: Self =
        Self::LOADED.union(Self::SPILLED).union(Self::EXPOSED).union(Self::SECRET);
    /// What passes to any value that is computed from this one.
    const TAINTS: Self = Self::UNTRUSTED.union(Self::UNCHECKED);
    /// What a change to the value makes untrue.
    const FRAGILE: Self = Self::UPPER_HALF.union(Self::NOT_ZERO).union(Self::FOR_EL0);
    const CERTAINTIES: Self = Self::FRAGILE.union(Self::CONSTANT).union(Self::FOR_DATA);
}

/// The value in one register.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Value {
    pub facts: Facts,
    /// A bit for each register through which the adversary has had a say in it. Once a signature has
    /// vouched for what came through a register, all that was made from that alone is trusted.
    sources: u32,
}

/// Among the sources: a register that has since taken another value, so nothing can vouch for it.
const EARLIER: u32 = 1 << 31;

impl Value {
    /// One that the adversary has had no say in.
    pub fn trusted(facts: Facts) -> Self {
        Self { facts, sources: 0 }
    }

    pub fn has(self, facts: Facts) -> bool {
        self.facts.intersects(facts)
    }

    pub fn is_trusted(self) -> bool {
        !self.has(Facts::UNTRUSTED)
    }

    /// The same, with more known of it.
    pub fn with(self, facts: Facts) -> Self {
        Self { facts: self.facts | facts, ..self }
    }

    /// What is known of a value that is computed from this one, and inherits those of `kept` that hold.
    pub fn derived(self, kept: Facts) -> Self {
        Self { facts: self.facts & (Facts::TAINTS | kept), ..self }
    }

    /// The same, from two.
    pub fn combined(self, other: Self, kept: Facts) -> Self {
        Self { facts: self.facts | other.facts, sources: self.sources | other.sources }
            .derived(kept)
    }

    fn join(self, other: Self) -> Self {
        let either = (self.facts | other.facts).difference(Facts::CERTAINTIES);
        Self { facts: either | self.facts & other.facts, sources: self.sources | other.sources }
    }
}

/// The registers, and what decides whether an exception can come and be resumed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct State {
    /// Register 31, which is SP or XZR, is always trusted.
    values: [Value; REGISTERS as usize],
    /// Whether all of DAIF is surely masked.
    pub is_masked: bool,
    /// Whether IA may be a task's.
    pub has_task_key: bool,
    /// The register whose signature the condition flags say to be equal to another value, or not.
    pub compared: Option<u32>,
    /// Whether such a comparison may have failed, and the hypervisor has not been told.
    pub has_failed: bool,
}

impl State {
    /// Every register is trusted, and interrupts may be on.
    pub fn new() -> Self {
        let values = [Value::default(); REGISTERS as usize];
        Self { values, is_masked: false, has_task_key: false, compared: None, has_failed: false }
    }

    pub fn get(&self, register: u32) -> Value {
        self.values[register as usize]
    }

    pub fn set(&mut self, register: u32, value: Value) {
        if register != XZR {
            self.values[register as usize] = value;
        }
    }

    /// Gives a register a value of the adversary's, of which `facts` are known.
    pub fn distrust(&mut self, register: u32, facts: Facts) {
        self.set(register, Value::trusted(facts));
        self.add_source(|other| other == register, Facts::empty());
    }

    /// Lets the adversary change each register that is `chosen`, in the way that `how` says.
    pub fn add_source(&mut self, chosen: impl Fn(u32) -> bool, how: Facts) {
        let own_bit = |register: u32| if register < XZR { 1 << register } else { EARLIER };
        let mut changed = 0;
        for register in (0..XZR).filter(|it| chosen(*it)) {
            changed |= own_bit(register);
        }
        for register in (0..REGISTERS).filter(|it| *it != XZR) {
            let value = &mut self.values[register as usize];
            if chosen(register) {
                let facts = value.facts.difference(Facts::FRAGILE) | how;
                *value = Value { facts, sources: own_bit(register) };
            } else if value.sources & changed != 0 {
                value.sources = value.sources & !changed | EARLIER;
            }
        }
    }

    /// What an exception does, if it is resumed. The kernel does not restore x18, but clears it.
    pub fn expose(&mut self) {
        self.add_source(|it| !SIGNED.contains(&it) && it != X18, Facts::EXPOSED);
    }

    /// Whether x18 makes any exception fatal.
    pub fn is_marked(&self) -> bool {
        self.get(X18).has(Facts::NOT_ZERO)
    }

    /// Whether any register has a secret. If so it is forgotten, since one finding is enough.
    pub fn take_secrets(&mut self) -> bool {
        let found = self.values.iter().any(|value| value.has(Facts::SECRET));
        if found {
            self.forget(Facts::SECRET);
        }
        found
    }

    /// Notes that the signature in `register` has been found in memory, so the kernel made it earlier.
    pub fn vouch(&mut self, register: u32) {
        let proven = self.get(register).sources & !EARLIER;
        self.set(register, Value::default());
        for value in self.values.iter_mut().filter(|value| value.sources & proven != 0) {
            value.sources &= !proven;
            if value.sources == 0 {
                value.facts.remove(Facts::UNTRUSTED | Facts::RESTORED);
            }
        }
    }

    /// Notes a load through a register, or a test of it. If that holds what came of an authentication,
    /// a failure cannot go unseen any more.
    pub fn look_at(&mut self, register: u32) {
        if self.get(register).has(Facts::UNCHECKED) {
            self.forget(Facts::UNCHECKED);
        }
    }

    /// Takes `facts` away from every register.
    fn forget(&mut self, facts: Facts) {
        for value in &mut self.values {
            value.facts.remove(facts);
        }
    }

    /// Where two paths meet, the worse case holds.
    pub fn join(&self, other: &Self) -> Self {
        Self {
            values: std::array::from_fn(|index| self.values[index].join(other.values[index])),
            is_masked: self.is_masked && other.is_masked,
            has_task_key: self.has_task_key || other.has_task_key,
            has_failed: self.has_failed || other.has_failed,
            compared: if self.compared == other.compared { self.compared } else { None },
        }
    }
}
