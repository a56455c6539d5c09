//! Linux's arm64 selftests, with and without the protection.

use std::time::Duration;

use xomvisor_tests::{Linux, Setup};

/// Tests are run for each vector length, so two are enough.
const CPU: &str = "max,pauth-impdef=on,sve-max-vq=2";

/// Each program's result lines and exit status.
fn results(setup: Setup, suite: &str) -> (Linux, Vec<String>) {
    let setup = setup.cpu(CPU).board(if suite == "mte" { "mte=on" } else { "mte=off" });
    let mut linux = Linux::boot(setup.with_archive("selftests"));
    linux.console().patience = Duration::from_secs(1200);
    // MTE's tests keep their files there, since only tmpfs holds tags.
    linux.run("mkdir -p /dev/shm && mount -t tmpfs shm /dev/shm");
    let mut results = Vec::new();
    for program in linux.run(&format!("cd /selftests/{suite} && cat list")).split_whitespace() {
        let (_, status) = linux.attempt(&format!("./{program} > /tmp/report 2>&1"));
        assert!(!matches!(status, Some(126 | 127)), "{program} did not start");
        let lines = linux.run("grep -E '^(not )?ok' /tmp/report; true");
        results.extend(lines.lines().map(|line| format!("{program}: {line}")));
        results.push(format!("{program}: status {}", status.expect("the machine stopped")));
    }
    (linux, results)
}

fn assert_same(suite: &str) {
    let (_, expected) = results(Setup::kernel("selftests-unprotected").native(), suite);
    let (mut linux, protected) = results(Setup::kernel("selftests"), suite);
    crate::assert_same_results(suite, &expected, &protected);
    linux.assert_clean();
}

suites! { pauth: "pauth", abi: "abi", signal: "signal", bti: "bti", tags: "tags", fp: "fp", mte: "mte" }
