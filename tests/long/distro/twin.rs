//! Linux's general selftests, on the distribution's kernel and on its unprotected twin.

use xomvisor_tests::built;

use super::*;

/// These measure speed or latency, which under emulation are the host's.
const TIMED: [&str; 7] = [
    "seccomp_benchmark",
    "mqueue-lat",
    "nsleep-lat",
    "raw_skew",
    "set-timer-lat",
    "rtcpie",
    "test_cpu",
];

/// A verdict, in the forms that the suites have.
const VERDICTS: &str =
    r"grep -aoE '\b(not )?ok [0-9]+( [A-Za-z_.]+)?|# SKIP|\[(OK|FAIL|FAILED|SKIP|UNSUPPORTED)\]'";

/// `posix_timers` compares CPU time with the clock, and a busy host makes a guest lose ticks. So time goes by instructions.
const COUNTED_TIME: [&str; 2] = ["-icount", "shift=4"];

/// Each program's verdicts and exit status.
fn results(setup: Setup, suite: &str) -> (Linux, Vec<String>) {
    let setup = setup.with(|machine| {
        machine.add_snapshot(&built("test/selftests.img"));
        if suite == "timers" {
            machine.add(COUNTED_TIME);
        }
    });
    let mut debian = Linux::log_in(Vm::start(setup));
    let programs = debian.run(&format!("mount /dev/vdb /mnt && cd /mnt/{suite} && cat list"));
    let mut results = Vec::new();
    for program in programs.split_whitespace().filter(|program| !TIMED.contains(program)) {
        let (_, status) = debian.attempt(&format!("timeout 800 ./{program} > /tmp/report 2>&1"));
        assert!(
            !matches!(status, None | Some(124..=127)),
            "{program} did not start or end: {status:?}"
        );
        let lines = debian.run(&format!("{VERDICTS} /tmp/report; true"));
        results.extend(lines.lines().map(|line| format!("{program}: {line}")));
        results.extend(status.map(|status| format!("{program}: status {status}")));
    }
    (debian, results)
}

fn assert_same(suite: &str) {
    let (_, expected) = results(Setup::distro("distro-unprotected").native(), suite);
    let (mut debian, protected) = results(Setup::distro("distro"), suite);
    crate::assert_same_results(suite, &expected, &protected);
    debian.assert_clean();
}

macro_rules! suites {
    ($($test:ident: $suite:literal),*) => {$(
        #[test]
        fn $test() {
            assert_same($suite);
        }
    )*};
}

suites! {
    seccomp: "seccomp", ptrace: "ptrace", exec: "exec", futex: "futex-functional",
    timers: "timers", cgroup: "cgroup", net: "net", unix_sockets: "net-af_unix"
}
