//! How far a long job has come, and how long it has to go.

use std::time::{Duration, Instant};

use anyhow::Result;
use indicatif::{ProgressBar, ProgressStyle};

/// How often a job reports when there is no terminal to draw a bar on.
const REPORT_INTERVAL: Duration = Duration::from_secs(30);
/// The first steps of a build are quick ones, and say little about the rest.
const WARM_UP: Duration = Duration::from_secs(20);

pub struct Progress {
    bar: ProgressBar,
    expected: u64,
    last_report: Instant,
}

impl Progress {
    pub fn start(expected: u64) -> Result<Self> {
        let style = ProgressStyle::with_template("    {bar:40} {msg}")?;
        let bar = ProgressBar::new(expected).with_style(style);
        Ok(Self { bar, expected, last_report: Instant::now() })
    }

    pub fn advance(&mut self) {
        self.bar.inc(1);
        let status = describe(self.bar.position(), self.expected, self.bar.elapsed());
        if self.bar.is_hidden() && self.last_report.elapsed() >= REPORT_INTERVAL {
            crate::remark(format_args!("    {status}"));
            self.last_report = Instant::now();
        }
        self.bar.set_message(status);
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.bar.finish_and_clear();
    }
}

/// The steps to come are taken to be as slow as the average so far. `done` is at least one.
fn describe(done: u64, expected: u64, elapsed: Duration) -> String {
    let steps = format!("{done} of about {}", expected.max(done));
    if elapsed < WARM_UP {
        return steps;
    }
    let seconds_left = elapsed.as_secs() * expected.saturating_sub(done) / done;
    match seconds_left.div_ceil(60) {
        0 | 1 => format!("{steps}, about a minute left"),
        minutes => format!("{steps}, about {minutes} minutes left"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_time_left_follows_from_the_pace_so_far() {
        let after = |done, seconds| describe(done, 1000, Duration::from_secs(seconds));
        assert_eq!(after(50, 2), "50 of about 1000");
        assert_eq!(after(250, 120), "250 of about 1000, about 6 minutes left");
        assert_eq!(after(1010, 500), "1010 of about 1010, about a minute left");
    }
}
