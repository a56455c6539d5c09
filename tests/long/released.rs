//! What an earlier release has built, under today's hypervisor.

use std::path::PathBuf;
use std::process::Command;

use xomvisor::host::process::Run;
use xomvisor_tests::{Linux, Setup, assert_matches, built, xomvisor};

/// The commit of descriptor version 1.
const RELEASE: &str = "7b2b989";

/// Builds a commit's kernel in a folder of its own, runs a script there, and returns the folder.
///
/// A commit does not change, so nothing is done if the folder has all of `products` already.
pub fn build(commit: &str, products: &[&str], then: &str) -> PathBuf {
    let folder = built("test").join(commit);
    if products.iter().all(|product| folder.join(product).exists()) {
        return folder;
    }
    std::fs::create_dir_all(&folder).unwrap();
    let script = format!(
        r#"git -C "$1" archive "$2" | tar -x
        export XOMVISOR_CACHE="$PWD/cache"
        cargo run --locked --release --package xomvisor -- kernel build --out kernel
        {then}"#
    );
    let mut build = Command::new("sh");
    build.current_dir(&folder).args(["-ec", &script, "sh"]).arg(built("..")).arg(commit);
    build.read().unwrap();
    folder
}

#[test]
fn a_kernel_and_a_module_of_the_first_release_work_as_they_did() {
    let products = ["kernel/Image", "tests/linux/modules/probe.ko"];
    let make = r#"make -C kernel/build ARCH=arm64 LLVM=-19 M="$PWD/tests/linux/modules" probe.ko"#;
    let folder = build(RELEASE, &products, make);

    let [image, module] = products.map(|name| folder.join(name));
    let [kernel_name, module_name] = [&image, &module].map(|path| path.to_str().unwrap());
    let (status, report, _) = xomvisor(&["check", "--accepted", kernel_name, module_name]);
    assert_eq!(status, 0, "{report}");
    assert_matches(&report, "loaded-sp.*open: a kernel of descriptor version 1");

    let setup = Setup::linux().without_test_key().with(|machine| machine.kernel = image);
    let mut linux = Linux::boot(setup.with_file("old.ko", &std::fs::read(module).unwrap()));
    assert_matches(linux.log(), "(?s)modules: verify.*locked down");
    let branch = "/sys/module/probe/parameters/branch";
    assert_matches(
        &linux.run(&format!("insmod old.ko && echo 1 > {branch} && cat {branch}")),
        "on on$",
    );
    linux.run("rmmod probe");
    linux.assert_clean();
}
