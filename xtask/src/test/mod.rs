//! Runs the linters and the tests: first all that needs no Linux build, and then the rest.

mod distro;
mod fixtures;
mod selftests;
mod series;
mod stock;
mod suite;

use std::path::PathBuf;

use anyhow::{Result, ensure};
use xomvisor::host::announce;

use self::suite::{Compiled, Stage, Suite, Totals};
use crate::lint;

#[derive(clap::Args)]
pub struct Options {
    /// Run only the tests whose names contain one of these, and no linter.
    filters: Vec<String>,
    /// Stop before the tests that need Linux to be built.
    #[arg(long, conflicts_with = "full")]
    quick: bool,
    /// Use only the host's QEMU.
    #[arg(long)]
    one_qemu: bool,
    /// Run the tests of `tests/qemu/linux/` on the newest series of Linux too.
    #[arg(long, conflicts_with = "quick")]
    newest_linux: bool,
    /// Also that, and more kernels, Debian, `cargo install`, Linux's selftests and half an hour of load.
    #[arg(long)]
    full: bool,
}

/// However it ends, the last line has the totals.
pub fn run(options: &Options) -> bool {
    let mut totals = Totals::default();
    if let Err(error) = run_stages(options, &mut totals) {
        eprintln!("error: {error:#}");
        totals.failures.push("setting the tests up".into());
    }
    totals.failures.iter().for_each(|name| println!("FAILED: {name}"));
    println!("tests: {totals}");
    totals.failures.is_empty()
}

fn run_stages(options: &Options, totals: &mut Totals) -> Result<()> {
    // One waits for the network and the other for the CPU.
    let (qemus, compiled) = std::thread::scope(|scope| {
        let qemus = scope.spawn(|| fixtures::fetch(options.one_qemu, options.full));
        let compiled = Compiled::build(&options.filters);
        (qemus.join().expect("fetching does not panic"), compiled)
    });
    let (qemus, Compiled { command, suites }) = (qemus?, compiled?);
    let runs = plan(&suites, &qemus, options.one_qemu, totals);
    ensure!(totals.skipped != 0, "no test has any of those words in its name");

    if options.filters.is_empty() {
        for (name, lint) in lint::ALL {
            announce(name);
            totals.record(name, lint());
        }
    }
    fixtures::build_without_linux(&command)?;
    run_stage(Stage::Quick, &runs, options.full, totals)?;

    let later = if options.full { &[Stage::Linux, Stage::Long][..] } else { &[Stage::Linux] };
    let has_more = suites.iter().any(|suite| later.iter().any(|stage| suite.has(*stage)));
    if options.quick || !has_more || !totals.failures.is_empty() {
        return Ok(());
    }
    announce(format!("All that needs no Linux build has passed: {} tests", totals.passed));
    let tests: Vec<_> = suites.iter().flat_map(|suite| &suite.tests).collect();
    fixtures::build_with_linux(&tests, options.full)?;
    later.iter().try_for_each(|stage| run_stage(*stage, &runs, options.full, totals))?;

    let guests = suites.iter().find(|suite| suite.name == "tests/qemu" && suite.has(Stage::Linux));
    match guests.filter(|_| options.newest_linux || options.full && options.filters.is_empty()) {
        Some(suite) => suite.run_again_in(&series::build()?, qemus.last(), totals),
        None => Ok(()),
    }
}

/// Each suite, with each QEMU that it runs on. Every test counts as skipped until it has run.
fn plan<'a>(
    suites: &'a [Suite],
    qemus: &'a [PathBuf],
    one_qemu: bool,
    totals: &mut Totals,
) -> Vec<(&'a Suite, Option<&'a PathBuf>)> {
    if qemus.len() == 1 && !one_qemu {
        announce("Skipped: the tests on a second QEMU, which comes from Debian 12's backports");
    }
    let mut runs = Vec::new();
    for suite in suites {
        match suite.name.as_str() {
            "tests/qemu" => runs.extend(qemus.iter().map(|qemu| (suite, Some(qemu)))),
            "tests/long" => runs.push((suite, qemus.last())),
            _ => runs.push((suite, None)),
        }
        totals.skipped += suite.tests.len() * times_due(&suite.name, qemus.len());
    }
    runs
}

/// A second QEMU is always due, so that its absence shows in the totals.
fn times_due(suite: &str, qemus: usize) -> usize {
    if suite == "tests/qemu" { qemus.max(2) } else { 1 }
}

fn run_stage(
    stage: Stage,
    runs: &[(&Suite, Option<&PathBuf>)],
    full: bool,
    totals: &mut Totals,
) -> Result<()> {
    let mut due = runs.iter().filter(|(suite, _)| suite.has(stage));
    due.try_for_each(|(suite, qemu)| suite.run(stage, *qemu, full, totals))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_guest_test_is_due_on_each_qemu_and_on_two_at_least() {
        assert_eq!([1, 2, 3].map(|qemus| times_due("tests/qemu", qemus)), [2, 2, 3]);
        assert_eq!(times_due("tests/long", 3), 1);
    }
}
