//! The patch series, built as a packager would: with `make`, and the command on `PATH`.

use std::path::{Path, PathBuf};
use std::process::Command;

use xomvisor::approve::{KEY_OPTION, Target};
use xomvisor::build::initramfs::Cpio;
use xomvisor::build::kconfig;
use xomvisor::build::kernel::Compiler;
use xomvisor::build::series::Series;
use xomvisor::host::process::Run;
use xomvisor::host::{files, process};
use xomvisor_tests::{Linux, PatchedLinux, Setup, assert_matches, built, repository, xomvisor};

/// With the default kernel's configuration and key, a module cannot tell the two kernels apart.
#[test]
fn plain_make_of_the_default_series_boots_and_takes_a_module_of_kernel_builds_tree() {
    let linux = PatchedLinux::new(Series::DEFAULT);
    let mut diff = Command::new("diff");
    diff.args(["--recursive", "--brief", "--no-dereference", "--exclude=.git"]);
    diff.arg(built("build/source/")).arg(linux.tree()).read().unwrap();

    let mut options = kconfig::read(&built("build/.config")).unwrap();
    let key = Target::open(&built("build")).unwrap().key_file.unwrap();
    options.insert(KEY_OPTION.into(), format!("\"{}\"", key.display()));
    files::update(&linux.tree().join(".config"), kconfig::to_text(&options).as_bytes()).unwrap();
    make(&linux.tree()).arg("olddefconfig").read().unwrap();
    make(&linux.tree()).args(["Image", "modules"]).read().unwrap();

    let module = build_module(&built("build"), &linux.file("module"));
    assert_protected_and_loads(&linux.tree(), &module);
}

/// This one starts from a configuration that knows nothing of xomvisor, and makes its own key.
#[test]
fn plain_make_of_the_newest_series_boots_and_takes_its_own_module() {
    let linux = PatchedLinux::new(Series::NEWEST);
    let core = kconfig::read(&repository("linux/config/core.config")).unwrap();
    let core = Series::NEWEST.names(&repository("")).unwrap().options(&core).unwrap();
    let start = linux.file("core.config");
    files::update(&start, kconfig::to_text(&core).as_bytes()).unwrap();
    make(&linux.tree()).env("KCONFIG_ALLCONFIG", start).arg("allnoconfig").read().unwrap();
    make(&linux.tree()).arg("xomvisor.config").read().unwrap();
    make(&linux.tree()).args(["Image", "modules"]).read().unwrap();

    let module = build_module(&linux.tree(), &linux.file("module"));
    assert_protected_and_loads(&linux.tree(), &module);
}

/// Such a kernel would need Coccinelle's accessors, which the series does not have.
#[test]
fn plain_make_says_why_it_cannot_sign_pointers_without_signed_branches() {
    let linux = PatchedLinux::new(Series::DEFAULT);
    let mut options = kconfig::read(&built("build/.config")).unwrap();
    options.insert(xomvisor::build::kernel::BRANCHES.into(), "n".into());
    files::update(&linux.tree().join(".config"), kconfig::to_text(&options).as_bytes()).unwrap();
    make(&linux.tree()).arg("olddefconfig").read().unwrap();

    let error = make(&linux.tree()).arg("prepare").read().unwrap_err().to_string();
    assert_matches(&error, "signs pointers only with CONFIG_XOMVISOR_BRANCHES");
}

fn make(tree: &Path) -> Command {
    let mut path = vec![built("bin")];
    path.extend(std::env::split_paths(&std::env::var_os("PATH").unwrap()));
    let mut make = Command::new("make");
    make.current_dir(tree).env("PATH", std::env::join_paths(path).unwrap());
    make.args(["ARCH=arm64", Compiler::Clang.make_argument(), &format!("-j{}", process::jobs())]);
    // Linux would otherwise add a "+" to the release of a tree that has commits.
    make.arg("LOCALVERSION=");
    make
}

/// Builds `leaver.ko` in `folder`, against a build tree. Kbuild approves it.
fn build_module(tree: &Path, folder: &Path) -> PathBuf {
    files::copy_all(&repository("tests/linux/modules"), folder).unwrap();
    files::update(&folder.join("Kbuild"), b"obj-m := leaver.o\n").unwrap();
    make(tree).arg(format!("M={}", folder.display())).arg("modules").read().unwrap();
    folder.join("leaver.ko")
}

fn assert_protected_and_loads(tree: &Path, module: &Path) {
    let vmlinux = tree.join("vmlinux");
    let (status, report, errors) =
        xomvisor(&["check", vmlinux.to_str().unwrap(), module.to_str().unwrap()]);
    assert_eq!(status, 0, "{report}{errors}");

    let mut archive = Cpio::default();
    archive.program("leaver.ko", &files::read(module).unwrap());
    let mut initrd = archive.finish_uncompressed();
    initrd.extend(files::read(&built("initramfs.cpio.gz")).unwrap());
    let setup = Setup::linux().without_test_key();
    let initrd_file = setup.file("initrd");
    files::update(&initrd_file, &initrd).unwrap();

    let mut linux = Linux::boot(setup.with(|machine| {
        machine.kernel = tree.join("arch/arm64/boot/Image");
        machine.initrd = Some(initrd_file);
    }));
    for protection in ["hidden_keys", "register_lock", "sealed_kernel", "checked_code"] {
        assert_eq!(linux.status(&format!("protections/{protection}")), 1, "{protection}");
    }
    assert_eq!(linux.run("cat /sys/kernel/xomvisor/modules"), "approved");
    linux.run("insmod /leaver.ko");
    assert_eq!(linux.run("cat /sys/module/leaver/parameters/answer"), "1");
    assert_matches(&linux.run("grep -ao 'vermagic=[ -~]*' /leaver.ko"), "signed-branches");
    linux.run("rmmod leaver");
    linux.assert_clean();
}
