//! `xomvisor selftest`.

use xomvisor_tests::EDK2;

use super::*;

#[test]
fn its_pack_passes_with_a_tree_and_with_acpi_and_fails_on_a_machine_that_is_not_protected() {
    let desk = Desk::new();
    desk.run("xomvisor selftest");
    let report = |pack: &str, more: &str| {
        let mut console = desk.boot(&format!(
            "qemu-system-aarch64 -M virt,virtualization=on,gic-version=3 -cpu max,pauth-impdef=on,lpa2=off \
            -smp 2 -m 512M -nic none -nographic -kernel {pack} {more}"
        ));
        console.expect(r"(?s)----- xomvisor selftest.*failed -----").unwrap().remove(0)
    };
    for (more, machine) in
        [(String::new(), "Machine model: "), (format!("-bios {EDK2}"), "DMI: QEMU")]
    {
        let report = report("xomvisor-selftest.efi", &more);
        assert_matches(
            &report,
            &format!(r"(?s){machine}.*2 CPU\(s\) with MIDR.*in force: .*16 passed, 0 failed"),
        );
    }

    // The same pack, with one more setting.
    let pack = std::fs::read(desk.path("xomvisor-selftest.efi")).unwrap();
    desk.write("settings", xomvisor_guest_loader::pack::open(&pack).unwrap().unwrap().config);
    desk.run(
        "fdtput -t s settings /chosen/xomvisor enforcement audit
        xomvisor pack -o weak --kernel xomvisor-selftest.efi --config settings",
    );
    assert_matches(
        &report("weak", ""),
        "(?s)FAILED: every protection.*FAILED: a bare pointer.*[1-9] failed",
    );
}
