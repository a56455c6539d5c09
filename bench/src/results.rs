//! All that a run measures, which is also the form of `results.json`, and the ratios that follow.

use std::collections::BTreeMap;
use std::process::Command;

use anyhow::Result;
use serde::Serialize;
use xomvisor::host::files;
use xomvisor::host::process::Run;

use crate::counts::Counts;
use crate::footprint::Footprint;
use crate::modifiers::Sharing;
use crate::modules::Loading;
use crate::rig::Rig;
use crate::systems::{Cpu, NONE, System};
use crate::wrapper::Wrapper;

pub const LATENCIES: &[&str] =
    &["null call", "read", "write", "stat", "open+close", "signal", "pipe", "fork", "fork+exec"];
/// Reported beside them, and in no mean.
pub const FURTHER: &[&str] = &["select", "page fault"];
pub const WORKLOADS: &[&str] = &["JPEG resize", "archive", "download"];

#[derive(Serialize)]
pub struct Results {
    /// Of this format.
    pub version: u32,
    pub qemu: String,
    pub linux: String,
    pub systems: Vec<Measured>,
    /// What each modifier adds to a call.
    pub calls: BTreeMap<&'static str, Counts>,
    pub sharing: Sharing,
    pub footprint: Footprint,
    pub loading: Loading,
    pub wrapper: Option<Wrapper>,
}

/// One system on one CPU. Each figure is for one operation.
#[derive(Serialize)]
pub struct Measured {
    pub system: &'static str,
    pub cpu: Cpu,
    pub counts: BTreeMap<String, Counts>,
    /// One for each round.
    pub nanoseconds: BTreeMap<String, Vec<f64>>,
}

fn geomean(values: impl ExactSizeIterator<Item = f64>) -> f64 {
    let count = values.len() as f64;
    (values.map(f64::ln).sum::<f64>() / count).exp()
}

/// The least, the median and the greatest.
pub fn spread(mut values: Vec<f64>) -> Option<[f64; 3]> {
    values.sort_by(f64::total_cmp);
    let least = *values.first()?;
    let greatest = *values.last()?;
    let count = values.len();
    let median = values[(count - 1) / 2].midpoint(values[count / 2]);
    Some([least, median, greatest])
}

impl Results {
    pub fn new(rig: &Rig) -> Result<Self> {
        let qemu = Command::new(&rig.qemu).arg("--version").read()?;
        let linux = files::read_text(&rig.kernel(&NONE, "build/include/config/kernel.release"))?;
        Ok(Self {
            version: 1,
            // It prints "QEMU emulator version", and then the number.
            qemu: qemu.split_whitespace().nth(3).unwrap_or_default().into(),
            linux: linux.trim().into(),
            systems: Vec::new(),
            calls: BTreeMap::new(),
            sharing: Sharing::default(),
            footprint: Footprint::default(),
            loading: Loading::default(),
            wrapper: None,
        })
    }

    pub fn of(&self, system: &System, cpu: Cpu) -> &Measured {
        let mut all = self.systems.iter();
        all.find(|one| one.system == system.name && one.cpu == cpu).expect("it was measured")
    }

    pub fn on(&self, cpu: Cpu) -> impl Iterator<Item = &Measured> + Clone {
        self.systems.iter().filter(move |measured| measured.cpu == cpu)
    }

    /// The geometric mean, over `tests`, of a count's ratio to the baseline's.
    pub fn ratio(&self, measured: &Measured, tests: &[&str], pick: fn(&Counts) -> f64) -> f64 {
        let baseline = self.of(&NONE, measured.cpu);
        geomean(
            tests.iter().map(|test| pick(&measured.counts[*test]) / pick(&baseline.counts[*test])),
        )
    }

    pub fn instruction_ratio(&self, measured: &Measured, tests: &[&str]) -> f64 {
        self.ratio(measured, tests, |counts| counts.instructions)
    }

    /// The same for the wall clock, round by round.
    pub fn time_ratios(&self, measured: &Measured, tests: &[&str]) -> Vec<f64> {
        let own = &measured.nanoseconds;
        let baseline = &self.of(&NONE, measured.cpu).nanoseconds;
        let ratio = |round: usize| {
            geomean(tests.iter().map(|test| own[*test][round] / baseline[*test][round]))
        };
        let rounds = own.values().next().map_or(0, Vec::len);
        (0..rounds).map(ratio).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_means_are_what_they_say() {
        assert!((geomean([2.0, 8.0].into_iter()) - 4.0).abs() < 1e-9);
        assert_eq!(spread(vec![9.0, 1.0, 2.0]), Some([1.0, 2.0, 9.0]));
        assert_eq!(spread(vec![9.0, 1.0, 2.0, 4.0]), Some([1.0, 3.0, 9.0]));
        assert_eq!(spread(Vec::new()), None);
    }
}
