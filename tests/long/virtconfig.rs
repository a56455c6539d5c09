//! A large configuration of Linux's own, built as the manual says.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;
use std::time::Duration;

use xomvisor::approve::{Key, Target};
use xomvisor::build::initramfs::Cpio;
use xomvisor::host::files;
use xomvisor::host::process::Run;
use xomvisor_tests::{Linux, Setup, Vm, built, xomvisor};

/// A module that runs its tests and then declines to stay.
const NEVER_LOADS: &str = "tcrypt";

/// Its output folder.
static KERNEL: LazyLock<PathBuf> = LazyLock::new(|| {
    let out = built("test").join("virtconfig");
    let mut build = Command::new(built("bin/xomvisor"));
    build.args(["kernel", "build", "--base", "virtconfig", "--config", "virt-only", "--out"]);
    let key = out.with_extension("pem");
    if !key.exists() {
        Key::generate().unwrap().write(&key).unwrap();
    }
    build.arg(&out).arg("--module-key").arg(&key).read().unwrap();
    assert_eq!(Target::open(&out.join("Image")).unwrap().key, Key::read_public(&key).unwrap());
    out
});

#[test]
fn virtconfig_builds_passes_the_audit_and_boots_with_its_modules() {
    let out = &*KERNEL;
    let root = tempfile::tempdir().unwrap();
    let own = tempfile::tempdir().unwrap();
    files::copy_all(&xomvisor_tests::repository("tests/linux/modules"), own.path()).unwrap();
    std::fs::write(own.path().join("Kbuild"), "obj-m := carry.o linking.o\n").unwrap();
    let outside = format!("M={}", own.path().display());
    for words in [&["modules_install"][..], &[&outside, "modules"], &[&outside, "modules_install"]]
    {
        let mut make = Command::new("make");
        make.arg("-C").arg(out.join("build")).args([
            "ARCH=arm64",
            "LLVM=-19",
            "INSTALL_MOD_STRIP=1",
        ]);
        make.arg(format!("INSTALL_MOD_PATH={}", root.path().display())).args(words).read().unwrap();
    }
    let mut modules = files::list(root.path()).unwrap();
    modules.retain(|file| file.extension().is_some_and(|extension| extension == "ko"));
    assert!(modules.len() > 100 && modules.iter().any(|file| file.ends_with("ipv6.ko")));

    let mut check = vec!["check".to_owned(), "test/virtconfig/vmlinux".into()];
    check.extend(modules.iter().map(|file| root.path().join(file).display().to_string()));
    let (status, report, _) = xomvisor(&check.iter().map(String::as_str).collect::<Vec<_>>());
    let findings: Vec<_> = report.lines().filter(|line| !line.ends_with(": ok")).collect();
    assert_eq!(status, 0, "{findings:#?}");

    write_archive(root.path());
    let names: Vec<_> = modules.iter().filter_map(|file| file.file_stem()?.to_str()).collect();
    let [approved, verified] =
        ["approved", "verify"].map(|rule| load_and_unload(out, rule, &names));
    assert_eq!(approved, verified);
    assert!(approved.lines().count() < names.len() / 2, "too many will not unload:\n{approved}");
}

/// The default kernel takes only 64. Few run at once, because one emulating thread cannot keep up with the ticks
/// of 256, even with no hypervisor. The bare-metal guest runs them all.
#[test]
fn virtconfig_locks_down_on_256_cpus() {
    let mut machine = Vm::start(Setup::linux().many_cpus(256).with(|machine| {
        machine.kernel = KERNEL.join("Image");
        machine.append += " cryptomgr.notests quiet maxcpus=2";
    }));
    machine.console().patience = Duration::from_secs(600);
    let mut linux = Linux::attach(machine);
    // QEMU's second region of redistributors starts at 123.
    for cpu in [16, 122, 123, 255] {
        let online = format!("/sys/devices/system/cpu/cpu{cpu}/online");
        for on in [1, 0, 1] {
            linux.run(&format!("echo {on} > {online}"));
        }
        linux.run(&format!("taskset -c {cpu} ls"));
    }
    assert_eq!(linux.run("cat /sys/devices/system/cpu/online"), "0-1,16,122-123,255");
    assert_eq!(linux.status("protections/checked_code"), 1);
    linux.assert_clean();
}

/// Returns the modules that will not go.
fn load_and_unload(kernel: &Path, rule: &str, names: &[&str]) -> String {
    let mut linux = boot(kernel, rule);
    for name in names {
        let (log, status) = linux.attempt(&format!("modprobe {name}"));
        assert_eq!(status == Some(0), *name != NEVER_LOADS, "{name}: {log}");
    }
    linux.run("./indirect-calls ebpf && ping -c 1 ::1");
    linux.run("cd /sys/devices/system/cpu/cpu1 && echo 0 > online && echo 1 > online");
    // Three rounds, since a module goes only after those that use it.
    linux.run("for i in 1 2 3; do for m in $(cut -d' ' -f1 /proc/modules); do rmmod $m 2>/dev/null; done; done; true");
    linux.assert_clean();
    linux.run("cut -d' ' -f1 /proc/modules | sort")
}

fn write_archive(root: &Path) {
    let mut archive = Cpio::default();
    let release = std::fs::read_dir(root.join("lib/modules")).unwrap().next().unwrap().unwrap();
    std::fs::remove_file(release.path().join("build")).unwrap();
    archive.tree(&root.join("lib"), "lib").unwrap();
    files::update(&built("test").join("virtconfig.cpio"), &archive.finish_uncompressed()).unwrap();
}

fn boot(kernel: &Path, rule: &str) -> Linux {
    let setup = Setup::linux().with_archive("virtconfig").board("mte=on").with(|machine| {
        machine.kernel = kernel.join("Image");
        machine.append += " cryptomgr.notests";
    });
    let mut linux = Linux::boot(setup.config(&format!("modules = \"{rule}\";")));
    linux.console().patience = Duration::from_secs(600);
    linux
}
