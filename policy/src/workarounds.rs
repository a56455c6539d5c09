//! SMCCC's calls that have firmware mitigate a flaw of the CPU. They take no address and return nothing,
//! so they reach firmware without a setting.

/// ARCH_WORKAROUND_1 to 3: Spectre v2, speculative store bypass, and Spectre-BHB.
const CALLS: [u32; 3] = [0x8000_8000, 0x8000_7fff, 0x8000_3fff];
/// ARCH_WORKAROUND_4, which can be asked about and not called.
const DISCOVERY_ONLY: u32 = 0x8000_0004;

/// Which of them firmware has.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Workarounds([bool; CALLS.len()]);

impl Workarounds {
    /// `ask` is firmware's ARCH_FEATURES. An answer of 1 means that only other CPUs need the call.
    pub fn discover(ask: impl Fn(u32) -> i32) -> Self {
        Self(CALLS.map(|function| ask(function) >= 0))
    }

    /// Whether the guest's call of `function` goes to firmware.
    pub fn forwards(self, function: u32) -> bool {
        match CALLS.iter().position(|call| *call == function) {
            Some(index) => self.0[index],
            None => false,
        }
    }
}

/// Whether the guest's question about `function` goes to firmware, whose answer depends on the CPU.
pub fn forwards_discovery(function: u32) -> bool {
    CALLS.contains(&function) || function == DISCOVERY_ONLY
}
