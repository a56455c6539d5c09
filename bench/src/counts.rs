//! What the plugin writes.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::Result;
use serde::{Deserialize, Serialize};
use xomvisor::host::files;

/// The paper's estimate for a pointer authentication instruction. Any other counts as one.
const PAUTH_CYCLES: f64 = 4.0;

/// Totals since reset, or the same for one operation.
#[derive(Clone, Default, Deserialize, Serialize)]
pub struct Counts {
    /// At every exception level.
    pub instructions: f64,
    /// Those of xomvisor.
    pub el2: f64,
    pub pauth_returns: f64,
    pub pauth_pointers: f64,
    /// For each cause, the exits and xomvisor's instructions in them.
    pub exits: BTreeMap<String, [f64; 2]>,
}

#[derive(Deserialize)]
pub struct Snapshot {
    /// `guest`, `init` or `mark`.
    pub event: String,
    #[serde(flatten)]
    pub counts: Counts,
    /// The place, SP and modifier of each signing that is new in a trace.
    pub signings: Vec<[u64; 3]>,
}

pub fn read(file: &Path) -> Result<Vec<Snapshot>> {
    files::read_text(file)?.lines().map(|line| Ok(serde_json::from_str(line)?)).collect()
}

impl Counts {
    /// What each of `operations` took between `earlier` and now.
    pub fn since(&self, earlier: &Self, operations: f64) -> Self {
        let each = |pick: fn(&Self) -> f64| (pick(self) - pick(earlier)) / operations;
        let mut exits = BTreeMap::new();
        for (cause, [count, instructions]) in &self.exits {
            let [count_before, instructions_before] =
                earlier.exits.get(cause).copied().unwrap_or_default();
            let count = (count - count_before) / operations;
            let instructions = (instructions - instructions_before) / operations;
            if count != 0.0 {
                exits.insert(cause.clone(), [count, instructions]);
            }
        }
        Self {
            instructions: each(|counts| counts.instructions),
            el2: each(|counts| counts.el2),
            pauth_returns: each(|counts| counts.pauth_returns),
            pauth_pointers: each(|counts| counts.pauth_pointers),
            exits,
        }
    }

    pub fn estimated_cycles(&self) -> f64 {
        self.instructions + (PAUTH_CYCLES - 1.0) * (self.pauth_returns + self.pauth_pointers)
    }

    pub fn all_exits(&self) -> f64 {
        self.exits.values().fold(0.0, |sum, [count, _]| sum + count)
    }
}
