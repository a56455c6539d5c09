//! Says how strong the default kernel's indirect branches are, beside the same kernel with kCFI.

use anyhow::{Context, Result};
use xomvisor::build::kernel::{KCFI, Kernel, Recipe};
use xomvisor::build::members;
use xomvisor::check::Census;
use xomvisor::host::files;

use crate::{project, sources};

pub fn run() -> Result<()> {
    let count = |kernel: Kernel| Census::of(&files::read(&kernel.objects.join("vmlinux"))?);
    let ours = count(crate::build()?)?;
    let kcfi = count(Kernel::build(&sources(), &Recipe::named(&sources(), KCFI)?)?)?;

    let ours = column(&ours)?;
    let kcfi = column(&kcfi)?;
    println!("| After lockdown | xomvisor | kCFI |\n| --- | --- | --- |");
    for ((name, own), (_, theirs)) in ours.into_iter().zip(kcfi) {
        println!("| {name} | {own} | {theirs} |");
    }
    println!("\n{} members are listed", members::read(project())?.len());
    Ok(())
}

/// The name of each row of the table, and one kernel's value for it.
fn column(census: &Census) -> Result<[(&'static str, String); 7]> {
    let all = census.authenticated + census.fixed + census.plain_calls + census.plain_jumps;
    let checked = census.reach.len();
    let (median, worst) = census.median_and_worst().context("no branch is checked")?;
    let share = 100.0 * checked as f64 / all as f64;
    Ok([
        ("indirect branches", all.to_string()),
        ("that authenticate, or check a type", format!("{checked} ({share:.1}%)")),
        ("that can go only where constants say", census.fixed.to_string()),
        ("others", (all - checked - census.fixed).to_string()),
        ("discriminators, or types", census.discriminators.to_string()),
        ("targets of the median branch", median.to_string()),
        ("targets of the worst", worst.to_string()),
    ])
}
