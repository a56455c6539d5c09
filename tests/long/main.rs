//! The tests that take minutes each. `cargo xtask test --full` runs them on the newest QEMU.

/// A test for each suite of selftests, by the calling module's `assert_same`.
macro_rules! suites {
    ($($test:ident: $suite:literal),*) => {$(
        #[test]
        fn $test() {
            assert_same($suite);
        }
    )*};
}

mod boards;
mod distro;
mod hosts;
mod load;
mod plain_make;
mod reboots;
mod released;
mod reloads;
mod selftests;
mod smmus;
mod sweep;
mod virtconfig;

use std::io::Write;

/// Compares a suite's result lines on an unprotected kernel and on a protected one. Some program must pass.
fn assert_same_results(suite: &str, expected: &[String], protected: &[String]) {
    let differences: Vec<_> =
        expected.iter().zip(protected).filter(|(one, other)| one != other).take(20).collect();
    assert!(differences.is_empty() && expected.len() == protected.len(), "{differences:#?}");

    let passed = protected.iter().filter(|line| line.ends_with(": status 0")).count();
    let is_failure = |line: &&String| {
        line.contains(": not ok ") || line.contains(": status ") && !line.ends_with(" 0")
    };
    let (lines, failures) = (protected.len(), protected.iter().filter(is_failure));
    let failures: Vec<_> = failures.collect();
    let summary =
        format!("{lines} equal lines, {passed} programs pass, and both have {failures:?}");
    // Past the test harness, which would hide it.
    std::io::stderr().write_all(format!("{suite}: {summary}\n").as_bytes()).unwrap();
    assert!(passed != 0, "{protected:#?}");
}
