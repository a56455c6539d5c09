//! Debian's own cloud configuration, built whole. Only `cargo xtask test --debian` runs these.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use xomvisor::host::files;
use xomvisor_tests::{Linux, assert_matches, built, xomvisor};

use crate::distro::host::{APT, Host, Model, is_protected, power_off, power_on};

/// Where `cargo xtask test --debian` has built it.
const FOLDER: &str = "test/debian-cloud";

/// The modules of Debian's whose options the build reports as lost.
const LOST: [&str; 8] = [
    "apcs_msm8996",
    "arm_dsu_pmu",
    "capsule_loader",
    "clk_cbf_8996",
    "clk_cpu_8996",
    "coresight_etm4x",
    "coresight_trbe",
    "efibc",
];

/// A module's name in Debian's 6.12.123, and in 6.12.122. Its kernel and our source can be a point release apart.
const RENAMED: (&str, &str) = ("xor_neon_arm64", "xor_neon");

static MODEL: LazyLock<Model> = LazyLock::new(|| Model::new("debian-cloud", add_package));

fn add_package(folder: &Path) {
    for entry in std::fs::read_dir(built(FOLDER)).unwrap().map(Result::unwrap) {
        if entry.file_name().to_string_lossy().starts_with("linux-image-") {
            files::copy(&entry.path(), &folder.join("packages").join(entry.file_name())).unwrap();
        }
    }
}

#[test]
fn the_kernel_and_every_module_pass_check() {
    let tree = built(FOLDER).join("build");
    let order = files::read_text(&tree.join("modules.order")).unwrap();
    let modules = order.lines().map(|object| tree.join(object).with_extension("ko"));
    let paths: Vec<PathBuf> = [tree.join("vmlinux")].into_iter().chain(modules).collect();
    let mut words = vec!["check"];
    words.extend(paths.iter().map(|path| path.to_str().unwrap()));
    let (status, report, errors) = xomvisor(&words);
    let findings: Vec<_> = report.lines().filter(|line| !line.ends_with(": ok")).collect();
    assert!(status == 0 && paths.len() > 900, "{findings:#?}\n{errors}");
}

/// Loads each module of the running kernel, and returns the error that each gave.
fn load_all(debian: &mut Linux) -> BTreeMap<String, String> {
    let list = r"sed 's,.*/,,; s/\.ko.*//; s/-/_/g' /lib/modules/$(uname -r)/modules.order | sort";
    let mut outcomes = BTreeMap::new();
    for name in debian.run(list).lines() {
        let said = debian.run(&format!("modprobe {name} 2>&1 | sed -n '$s/.*: //p'"));
        let name = if name == RENAMED.0 { RENAMED.1 } else { name };
        outcomes.insert(name.to_owned(), said);
    }
    outcomes
}

/// With every module loaded, that is far more sites than any other test turns on.
fn assert_traces(debian: &mut Linux) {
    assert_eq!(debian.run("cd /sys/kernel/xomvisor && cat tracing bpf_jit"), "allow\nallow");
    assert_matches(&debian.run(r"grep -c '\[bpf\]$' /proc/kallsyms"), "^[1-9]");
    debian.run("cd /sys/kernel/tracing && echo 'r:leave vfs_read' > kprobe_events");
    debian.run("echo 1 > events/kprobes/enable && echo function > current_tracer");
    debian.run("cat /proc/uptime && echo 0 > tracing_on");
    assert_matches(&debian.run("grep -m1 uptime_proc_show trace"), "<-seq_read_iter");
    assert_matches(&debian.run("grep -m1 leave: trace"), "<- vfs_read");
    debian.run("echo nop > current_tracer");
}

#[test]
fn debian_boots_on_it_and_each_module_loads_as_on_debians_kernel() {
    let host = Host::like(&MODEL);
    let mut debian = power_on(host.machine());
    debian.run(&format!("{APT} install /mnt/linux-image-*.deb && sync"));
    let mut expected = load_all(&mut debian);
    power_off(debian);
    for name in LOST {
        assert!(expected.remove(name).is_some(), "Debian has no {name}");
    }

    let mut debian = power_on(host.machine());
    assert!(is_protected(&mut debian));
    let outcomes = load_all(&mut debian);
    let differ = |(name, outcome): &(&String, &String)| outcomes.get(*name) != Some(outcome);
    let differences: Vec<_> =
        expected.iter().filter(differ).map(|(name, it)| (name, it, outcomes.get(name))).collect();
    assert_eq!(differences, [], "the module, Debian's error and ours");
    assert_traces(&mut debian);
    debian.assert_clean();
}
