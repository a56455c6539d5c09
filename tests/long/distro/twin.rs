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

/// `test_freezer` takes any event on a cgroup for the one that it awaits, and so fails now and then on either kernel.
const RACY: &str = "test_freezer";
const TRIES: usize = 5;

/// A busy host would upset two suites on either kernel, so their guest's time goes by instructions.
fn clock(suite: &str) -> &'static [&'static str] {
    match suite {
        // Its programs sleep to let another thread go first.
        "futex-functional" => &["-icount", "shift=0"],
        // These compare CPU time with the clock, and spin for minutes.
        "timers" => &["-icount", "shift=4"],
        _ => &[],
    }
}

fn run(debian: &mut Linux, program: &str) -> i32 {
    match debian.attempt(&format!("timeout 500 ./{program} > /tmp/report 2>&1")).1 {
        status @ (None | Some(124..=127)) => panic!("{program} did not start or end: {status:?}"),
        Some(status) => status,
    }
}

/// Each program's verdicts and exit status.
fn results(setup: Setup, suite: &str) -> (Linux, Vec<String>) {
    let setup = setup.with(|machine| {
        machine.add_snapshot(&built("test/selftests.img"));
        machine.add(clock(suite));
    });
    let mut debian = Linux::log_in(Vm::start(setup));
    let programs = debian.run(&format!("mount /dev/vdb /mnt && cd /mnt/{suite} && cat list"));
    let mut results = Vec::new();
    for program in programs.split_whitespace().filter(|program| !TIMED.contains(program)) {
        let mut status = run(&mut debian, program);
        for _ in 1..TRIES {
            if program == RACY && status != 0 {
                status = run(&mut debian, program);
            }
        }
        let lines = debian.run(&format!("{VERDICTS} /tmp/report; true"));
        results.extend(lines.lines().map(|line| format!("{program}: {line}")));
        results.push(format!("{program}: status {status}"));
    }
    (debian, results)
}

fn assert_same(suite: &str) {
    let (_, expected) = results(Setup::distro("distro-unprotected").native(), suite);
    let (mut debian, protected) = results(Setup::distro("distro"), suite);
    crate::assert_same_results(suite, &expected, &protected);
    debian.assert_clean();
}

suites! {
    seccomp: "seccomp", ptrace: "ptrace", exec: "exec", futex: "futex-functional",
    timers: "timers", cgroup: "cgroup", net: "net", unix_sockets: "net-af_unix"
}
