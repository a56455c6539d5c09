//! How a CPU's pointer authentication treats a wrong signature, and which CPUs the log must warn of.

use xomvisor_abi::MAX_CPUS;

use crate::fields::{ISAR1, ISAR2};

/// The level from which every instruction that authenticates faults by itself, even one that also branches
/// or loads. Below it, a failure can leave a value behind for an exception to save.
const FPACCOMBINE: u64 = 5;

/// The level of pointer authentication, from ID_AA64ISAR1_EL1 and ID_AA64ISAR2_EL1. It is zero if there is
/// none. Each algorithm has a field, and a CPU has at most one algorithm.
pub fn level(isar1: u64, isar2: u64) -> u64 {
    ISAR1::APA.read(isar1).max(ISAR1::API.read(isar1)).max(ISAR2::APA3.read(isar2))
}

/// The kinds of CPU that have been warned of. One line stands for all with the same MIDR_EL1.
pub struct Warned {
    models: [u32; MAX_CPUS],
    count: usize,
}

impl Warned {
    /// None so far.
    pub const NONE: Self = Self { models: [0; MAX_CPUS], count: 0 };

    /// Whether a CPU that is starting needs a line: it authenticates, it lacks FEAT_FPACCOMBINE, and no
    /// CPU of its `model` has had one.
    pub fn is_due(&mut self, model: u32, level: u64) -> bool {
        if level == 0 || level >= FPACCOMBINE || self.models[..self.count].contains(&model) {
            return false;
        }
        if let Some(free) = self.models.get_mut(self.count) {
            *free = model;
            self.count += 1;
        }
        true
    }
}
