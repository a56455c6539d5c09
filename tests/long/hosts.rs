//! The README's commands, on a host that has nothing but Cargo.

use std::process::Command;

use xomvisor::host::process::{self, Run};
use xomvisor_tests::{assert_matches, repository};

/// `run` goes first, so that it cannot lean on what the tests install.
const COMMANDS: &str = "apt-get update -qq; apt-get install -qq --no-install-recommends cargo-web
    echo keys hidden: $(cargo xtask run -- cat /sys/kernel/xomvisor/protections/hidden_keys)
    cargo xtask test";

fn as_root(program: &str) -> Command {
    let mut command = process::tethered(if process::is_root() { "env" } else { "sudo" });
    command.arg(program);
    command
}

/// It takes the last commit, not the working tree.
#[test]
fn a_fresh_debian_13_sets_itself_up_boots_the_guest_and_passes_the_tests() {
    // `/tmp` may be too small, or allow no devices.
    let folder = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let root = folder.path().join("root");
    let ended = as_root("unshare")
        .args(["--mount", "--pid", "--fork", "--kill-child", "timeout", "2h"])
        .arg(repository("tests/long/fresh-root.sh"))
        .arg("trixie")
        .args([&root, &repository("")])
        .arg(COMMANDS)
        .output()
        .unwrap();
    as_root("rm").args(["-rf", "--one-file-system"]).arg(&root).read().unwrap();

    let [output, errors] = [&ended.stdout, &ended.stderr].map(|it| String::from_utf8_lossy(it));
    assert!(ended.status.success(), "{errors}\n{output}");
    assert_matches(&errors, "Installing with apt-get: .*qemu-system-arm");
    assert_matches(&output, r"(?s)keys hidden: 1\n.*\ntests: \d{3,} passed, 0 failed");
}
