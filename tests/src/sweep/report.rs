//! What a sweep has covered, and what it has found.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::io::Write;

use super::accepted;
use super::finding::Finding;
use super::kernel::{Kernel, Place};
use super::machine::Exception;
use super::trial::{Breach, Harm, Outcome};

/// What the adversary has done in one trial.
#[derive(Clone, Copy)]
pub struct Attempt {
    /// The instruction whose input from memory it has changed.
    pub forged: Option<u64>,
    pub exception: Option<(u64, Exception)>,
}

/// The result of a sweep.
#[derive(Default)]
pub struct Report {
    /// The routines that were found in the binary.
    pub routines: Vec<String>,
    /// Those that were left out, each with the reason.
    pub excused: BTreeMap<String, &'static str>,
    /// How many instructions those routines can reach.
    pub instructions: usize,
    /// How many of them the workload did not reach, so that it took force.
    pub forced: usize,
    /// The instructions that force did not reach either.
    pub unreached: Vec<Place>,
    /// How many pairs there are of an instruction and an exception that it can take.
    pub sites: usize,
    /// How many of those were tried.
    pub sites_tried: usize,
    /// How many trials had a forged input.
    pub forgeries: usize,
    /// How many trials ended in each way.
    pub outcomes: BTreeMap<Outcome, usize>,
    /// Whether a failed authentication gives the right signature away, on this CPU.
    pub failure_reveals: bool,
    /// Every harm that was done, but for the accepted ones.
    pub findings: BTreeSet<Finding>,
    /// Each routine in which an accepted one was done, with the reason why it is accepted.
    pub accepted: BTreeSet<(&'static str, &'static str)>,
}

impl Report {
    pub(super) fn add(
        &mut self,
        kernel: &Kernel,
        attempt: Attempt,
        outcome: Outcome,
        breaches: &[Breach],
    ) {
        *self.outcomes.entry(outcome).or_default() += 1;
        if attempt.forged.is_some() {
            self.forgeries += 1;
        }
        let exception = attempt.exception.map(|(place, kind)| (kernel.place(place), kind));
        let forged = attempt.forged.map(|place| kernel.place(place));
        for Breach { harm, through } in breaches.iter().copied() {
            let (exception, forged) = (exception.clone(), forged.clone());
            let finding = Finding { exception, forged, harm, through };
            if let Some(reason) = accepted::reason(&finding) {
                self.accepted.insert(reason);
            } else {
                self.findings.insert(finding);
            }
        }
    }

    /// Asserts that every instruction was reached, and that nothing was found.
    #[track_caller]
    pub fn assert_clean(&self) {
        // Past the test harness, which would hide it.
        std::io::stderr().write_all(self.to_string().as_bytes()).unwrap();
        assert!(self.unreached.is_empty(), "some instructions were not swept");
        assert!(self.findings.is_empty(), "the adversary has done harm");
        for outcome in [Outcome::Halted, Outcome::Counted, Outcome::Finished] {
            assert!(self.outcomes.contains_key(&outcome), "no trial has ended as {outcome:?}");
        }
    }

    /// Asserts that an exception in a routine has done a harm, through a register if one is given.
    #[track_caller]
    pub fn assert_found(
        &self,
        routine: &str,
        exception: Exception,
        harm: Harm,
        through: Option<u32>,
    ) {
        let is_it = |finding: &Finding| {
            let Some((place, kind)) = &finding.exception else { return false };
            (place.routine.as_str(), *kind, finding.harm) == (routine, exception, harm)
                && through.is_none_or(|register| finding.through >> register & 1 == 1)
        };
        assert!(self.findings.iter().any(is_it), "no {harm:?} in {routine}:\n{self}");
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Self { instructions, forced, sites, sites_tried, forgeries, outcomes, .. } = self;
        let (routines, trials) = (self.routines.len(), outcomes.values().sum::<usize>());
        writeln!(
            f,
            "{routines} routines of {instructions} instructions, {forced} reached by force"
        )?;
        writeln!(f, "{sites_tried} of {sites} places for an exception were tried")?;
        writeln!(f, "{trials} trials, {forgeries} with a forged input: {outcomes:?}")?;
        for (name, reason) in &self.excused {
            writeln!(f, "{name} is not swept: {reason}")?;
        }
        for (name, reason) in &self.accepted {
            writeln!(f, "{name} signs its arguments: {reason}")?;
        }
        for place in &self.unreached {
            writeln!(f, "not reached: {place}")?;
        }
        for finding in &self.findings {
            writeln!(f, "found: {finding}")?;
        }
        Ok(())
    }
}
