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
mod debian_configs;
mod debians_own;
mod distro;
mod hosts;
mod indirection;
mod load;
mod options;
mod plain_make;
mod reboots;
mod released;
mod reloads;
mod selftests;
mod smmus;
mod sweep;
mod virtconfig;

use std::io::Write;

use xomvisor_tests::selftests::{Summary, judge};

/// Judges a suite's results on an unprotected kernel and on a protected one, and says what did not pass.
fn assert_same_results(suite: &str, unprotected: &[String], protected: &[String]) {
    let Summary { passed, skipped, known_failures } = judge(unprotected, protected).unwrap();
    let line = format!(
        "{suite}: {} programs pass. Both kernels skip {skipped:?}, and fail {known_failures:?}\n",
        passed.len()
    );
    // Past the test harness, which would hide it.
    std::io::stderr().write_all(line.as_bytes()).unwrap();
}
