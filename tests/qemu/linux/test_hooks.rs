//! No test hook is in the kernel that users run, and none can be loaded into it.

use std::path::Path;

use memchr::memmem;
use xomvisor::approve::{self, Target};
use xomvisor::build::kconfig;
use xomvisor::host::files;
use xomvisor_tests::{approver, assert_matches, built, module, repository, xomvisor};

use super::*;

#[test]
fn the_shipped_kernel_has_no_lkdtm_and_refuses_the_tests_modules() {
    let crash_tests = "test -d /sys/kernel/debug/provoke-crash";
    let mut shipped = Linux::boot(Setup::linux().without_test_key());
    let mut control = Linux::boot(Setup::linux());
    assert_matches(shipped.log(), r"modules: approved, by 1 key\(s\)");
    for name in ["adversary", "lkdtm"] {
        let (log, status) = shipped.attempt(&format!("insmod {name}.ko"));
        assert_matches(&log, &format!("{name}: refused: the key that approved it is not trusted"));
        assert_ne!(status, Some(0));
        control.run(&format!("insmod {name}.ko"));
    }
    assert_eq!(
        [shipped.attempt(crash_tests).1, control.attempt(crash_tests).1],
        [Some(1), Some(0)]
    );
    assert_eq!(shipped.attempt("grep -i lkdtm /proc/kallsyms").1, Some(1));
}

#[test]
fn the_kernels_own_key_has_approved_no_module_of_the_tests() {
    let modules_in = |folder: &Path| {
        let names = files::list(folder).unwrap().into_iter();
        let modules = names.filter(|name| name.extension().is_some_and(|it| it == "ko"));
        Vec::from_iter(modules.map(|name| files::read(&folder.join(name)).unwrap()))
    };
    let tree = built("build").canonicalize().unwrap();
    let in_cache = ["modules", "lkdtm"]
        .map(|name| modules_in(format!("{}-{name}", tree.display()).as_ref()))
        .concat();
    assert!(in_cache.iter().all(|file| approve::stored(file).unwrap().is_none()));

    let in_out = modules_in(&built("test/default/modules"));
    assert_eq!(in_out.len(), in_cache.len());
    let approved_by =
        |key: [u8; 32]| in_out.iter().filter(|file| memmem::find(file, &key).is_some()).count();
    assert_eq!(approved_by(Target::open(&tree).unwrap().key), 0);
    assert!(approved_by(approver().0.public()) > 10, "the control: an approval holds its key");
}

#[test]
fn the_shipped_configurations_have_no_test_hook() {
    let hooks =
        regex::Regex::new(r"LKDTM|KUNIT|_TEST|_SELFTEST|_INJECT|^CONFIG_DEV(MEM|PORT)$|KGDB$")
            .unwrap();
    let harmless = regex::Regex::new("^CONFIG_(ARCH|HAVE|CC)_|DISABLE_TESTS").unwrap();
    for file in [built("build/.config"), repository("linux/config/distro.config")] {
        let options = kconfig::read(&file).unwrap();
        let on = options.iter().filter(|(_, value)| *value != "n").map(|(name, _)| name);
        let found =
            Vec::from_iter(on.filter(|name| hooks.is_match(name) && !harmless.is_match(name)));
        assert!(found.is_empty(), "{found:?}");
    }
    // It is applied after a user's own base.
    let protected = kconfig::read(&repository("linux/config/protected.config")).unwrap();
    assert_eq!(protected["CONFIG_LKDTM"], "n");
}

#[test]
fn check_finds_lkdtm_in_a_kernel_with_or_without_symbols() {
    let strings = ["provoke-crash\0", "Performing direct entry %s"];
    let lkdtm = module("lkdtm.ko");
    assert!(strings.iter().all(|string| memmem::find(&lkdtm, string.as_bytes()).is_some()));
    for name in ["Image", "vmlinux"] {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join(name).display().to_string();
        let (mut kernel, planted) = (files::read(&built(name)).unwrap(), strings.concat());
        // They take the place of a message, which is among the constants as they would be.
        let at = memmem::find(&kernel, b"No working init found.").unwrap();
        kernel[at..][..planted.len()].copy_from_slice(planted.as_bytes());
        std::fs::write(&path, kernel).unwrap();

        let (status, report, _) = xomvisor(&["check", &path]);
        assert_matches(&report, r"Image\+0x\w+: test-hook: LKDTM is built in");
        assert_eq!([status, xomvisor(&["check", "--no-audit", &path]).0], [1, 0]);
        assert!(!xomvisor(&["check", name]).1.contains("test-hook"));
    }
}
