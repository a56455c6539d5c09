//! Setting a host up: one that lacks things, has them under other names, or has packages to lose.

use xomvisor::host::apt;

use super::*;

/// Runs with only `out/bin` and the desk's `bin` on its path, and a cache of its own.
const BARE: &str = "XOMVISOR_CACHE=$PWD/cache PATH=$OUT/bin:$PWD/bin xomvisor";

fn with_programs(programs: &str) -> Desk {
    let desk = Desk::new();
    desk.run(&format!("mkdir bin; for name in {programs}; do ln -s $(command -v $name) bin; done"));
    desk
}

#[test]
fn doctor_names_what_is_missing_and_its_package() {
    let desk = Desk::new();
    assert_matches(&desk.run("xomvisor doctor"), "ok +run and pack");
    let bare = desk.attempt(&format!("{BARE} doctor"));
    assert_matches(
        &bare.output,
        "(?s)MISSING +run and pack: .*qemu-system-aarch64.*apt-get install .*qemu-system-arm",
    );
    assert_eq!(bare.status, 1);
}

#[test]
fn without_apt_the_error_lists_what_to_install() {
    let ended = Desk::new().attempt(&format!("{BARE} kernel build"));
    assert_matches(&ended.errors, r"(?s)install these first:.*\n  flex \(in Debian: flex\)");
    assert_eq!(ended.status, 2);
}

#[test]
fn a_source_that_the_user_names_takes_the_place_of_debians() {
    let desk = Desk::new();
    desk.write("tmp/Makefile", "VERSION = 6\nPATCHLEVEL = 6\n");
    let errors = |source: &str| {
        let settings = format!("XOMVISOR_CACHE=$PWD/cache XOMVISOR_LINUX_SOURCE={source}");
        desk.attempt(&format!("tar -cf old.tar tmp; {settings} xomvisor kernel build")).errors
    };
    assert_matches(&errors("old.tar"), r"Linux 6\.6 cannot be protected");
    assert_matches(&errors("absent"), "cannot read absent, which XOMVISOR_LINUX_SOURCE names");
}

#[test]
fn clang_is_found_by_what_it_can_do() {
    let lacks_clang = |version: u32, suffix: &str| {
        let desk = with_programs("make flex bison bc perl xz");
        desk.run(&format!(
            "for tool in clang ld.lld llvm-ar llvm-nm llvm-objcopy llvm-readelf llvm-strip; do
                ln -s $(command -v $tool-{version}) bin/$tool{suffix}
            done"
        ));
        desk.attempt(&format!("{BARE} doctor")).output.contains("MISSING  kernel build: Clang 22")
    };
    assert!(!lacks_clang(22, "") && !lacks_clang(22, "-99"));
    assert!(lacks_clang(19, "-22"));
}

#[test]
fn a_package_is_not_removed_without_asking() {
    assert!(apt::release().is_some(), "this test needs Debian 12 or 13");
    let calls = |simulation: &str| {
        let desk = with_programs("env");
        desk.write("bin/sudo", "#!/bin/sh\nexec env \"$@\"\n");
        let log = "echo \"$*\" >> calls";
        desk.write("bin/apt-get", format!("#!/bin/sh\n{log}\necho '{simulation}'\n"));
        let ended = desk.attempt(&format!("chmod +x bin/sudo bin/apt-get; {BARE} kernel build"));
        (desk.run("grep -v -e update -e --simulate calls || true"), ended.errors)
    };
    assert_matches(&calls("Inst flex").0, "install .* flex .*--no-remove");
    let (installs, errors) = calls("Remv mine [1.0]");
    assert_matches(&errors, "would remove mine. If you agree, run: .*apt-get install .*flex");
    assert_eq!(installs, "");
}
