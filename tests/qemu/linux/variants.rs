//! The kernels that only `cargo xtask test --full` builds.

use std::process::Command;

use xomvisor::host::process::Run;
use xomvisor_tests::selftests::PAUTH_PASSES;
use xomvisor_tests::{assert_matches, built, key_halves, xomvisor};

use super::integrity::{assert_all_caught, assert_working, with_victim};
use super::*;

const LACKS_BRANCHES: &str = "this kernel does not authenticate its indirect branches";

fn assert_protected(kernel: &str, except: &[&str]) {
    assert_all_caught(kernel, except);
    let mut linux = with_victim(Setup::kernel(kernel));
    linux.run("insmod linking.ko && ./user-keys");
    linux.run(PAUTH_PASSES);
    assert_working(&mut linux);
    let (status, findings, _) = xomvisor(&["check", &format!("test/{kernel}/vmlinux")]);
    assert_eq!(status, 0, "{findings}");
}

#[test]
#[ignore = "needs --full"]
fn a_kernel_built_with_gcc_is_protected() {
    // GCC aligns such a variable inside its frame, and takes no SP from the frame pointer.
    assert_protected("gcc", &["context frame-pointer"]);
    let (setup, module) = (Setup::kernel("gcc"), built("test/gcc/modules/linking.ko"));
    let mut strip = Command::new("aarch64-linux-gnu-strip");
    strip.arg("--strip-unneeded").arg(module).arg("-o").arg(setup.file("stripped")).read().unwrap();
    let stripped = std::fs::read(setup.file("stripped")).unwrap();
    let mut linux = Linux::boot(setup.with_file("stripped.ko", &stripped));
    assert_matches(linux.log(), LACKS_BRANCHES);
    linux.run("insmod stripped.ko");
}

#[test]
#[ignore = "needs --full"]
fn a_kernel_with_the_papers_modifier_is_protected() {
    assert_protected("paper", &[]);
}

#[test]
#[ignore = "needs --full"]
fn a_kernel_with_the_papers_three_keys_is_protected() {
    assert_protected("three-keys", &[]);
    let mut halves = key_halves(&Linux::boot(Setup::kernel("three-keys")));
    halves.sort_unstable();
    halves.dedup();
    assert_eq!(halves.len(), 6);
}

#[test]
#[ignore = "needs --full"]
fn the_compatibility_kernel_is_protected_on_a_new_cpu() {
    assert_protected("compat", &[]);
    assert_matches(Linux::boot(Setup::kernel("compat")).log(), LACKS_BRANCHES);
}

#[test]
#[ignore = "needs --full"]
fn the_compatibility_kernel_and_its_modules_run_on_an_old_cpu() {
    let mut linux = with_victim(Setup::kernel("compat").cpu("cortex-a57"));
    assert_matches(linux.log(), "not in force: hidden keys, because this CPU lacks FEAT_PAuth");
    // This CPU has no LSE either, so Linux clears pinned tables' entries with exclusive stores.
    linux.run("rmmod adversary && insmod adversary.ko");
    assert_working(&mut linux);
}

#[test]
#[ignore = "needs --full"]
fn with_the_sp_only_modifier_a_replay_from_another_function_works() {
    assert_protected("sp", &["context replay-function"]);
    assert_eq!(
        with_victim(Setup::kernel("sp")).run("./attack-context replay-function"),
        "attack succeeded"
    );
}

#[test]
#[ignore = "needs --full"]
fn on_a_cpu_without_aarch32_no_task_returns_to_it() {
    let mut linux = with_victim(Setup::kernel("compat").cpu("a64fx"));
    assert_eq!(linux.run("./attack-context return-to-aarch32"), "attack failed");
    linux.assert_clean();
}

#[test]
fn the_default_kernel_is_refused_on_an_old_cpu() {
    assert_matches(
        &Setup::linux().cpu("cortex-a57").refusal(),
        "needs pointer authentication.*compatibility build",
    );
}
