//! `xomvisor check`, on real kernels and modules.

use xomvisor_tests::{assert_matches, built, xomvisor};

const BAD_MODULE: &str = "test/default/modules/reads-key.ko";
/// The settings that trust the key of the tests' modules.
const TRUSTING: &str = "--config=test/default/settings.dts";

#[test]
fn the_default_kernel_and_a_good_module_pass() {
    let expected = "Image: ok\nvmlinux: ok\ntest/default/modules/members.ko: ok\n";
    assert_eq!(
        xomvisor(&["check", TRUSTING, "Image", "vmlinux", "test/default/modules/members.ko"]),
        (0, expected.into(), String::new())
    );
}

#[test]
fn a_finding_gives_symbol_offset_and_instruction() {
    let (status, lines, _) = xomvisor(&["check", TRUSTING, "Image", BAD_MODULE]);
    assert_matches(
        &lines,
        r"^Image: ok\ntest/default/modules/reads-key.ko: init_module\+0x\w+: key-read: mrs x\d+, APIBKeyLo_EL1\n$",
    );
    let (json_status, json, _) = xomvisor(&["check", "--json", BAD_MODULE]);
    let finding =
        &serde_json::from_str::<serde_json::Value>(&json).unwrap()["files"][0]["findings"][0];
    assert!(lines.contains(&format!(
        "{}+{:#x}",
        finding["symbol"].as_str().unwrap(),
        finding["offset"].as_u64().unwrap()
    )));
    assert_eq!((status, json_status, finding["rule"].as_str()), (1, 1, Some("key-read")));
}

#[test]
fn an_image_borrows_symbols_only_from_its_own_vmlinux() {
    let folder = tempfile::tempdir().unwrap();
    let check = |name: &str| xomvisor(&["check", folder.path().join(name).to_str().unwrap()]).1;
    let [image, vmlinux] = ["Image", "vmlinux"].map(|name| std::fs::read(built(name)).unwrap());
    let binary = xomvisor::check::Binary::parse(&vmlinux).unwrap();
    let text = &binary.code[0];
    let place = text.symbols.iter().find(|(_, name)| name == "cpu_switch_to").unwrap().0 + 8;
    let context = &text.bytes[(place - text.address) as usize..][..64];
    let damage = |name: &str, mut file: Vec<u8>| {
        let at = memchr::memmem::find(&file, context).unwrap();
        file[at..][..4].copy_from_slice(&0xd518_1000_u32.to_le_bytes());
        std::fs::write(folder.path().join(name), file).unwrap();
        at
    };
    let offset = damage("Image", image);
    std::fs::write(folder.path().join("vmlinux"), &vmlinux).unwrap();
    assert_matches(
        &check("Image"),
        &format!(r": Image\+{offset:#x}: sctlr-write: msr SCTLR_EL1, x0\n$"),
    );
    damage("vmlinux", vmlinux.clone());
    ["Image", "vmlinux"]
        .into_iter()
        .for_each(|name| assert_matches(&check(name), r": cpu_switch_to\+0x8: sctlr-write"));
}

#[test]
fn a_file_that_cannot_be_checked_is_trouble_and_the_rest_are_still_checked() {
    let (status, lines, errors) =
        xomvisor(&["check", "absent", "bin/xomvisor", "initramfs.cpio.gz", BAD_MODULE]);
    assert_eq!((status, lines.lines().count()), (2, 1));
    assert_matches(
        &errors,
        "^error: cannot read absent.*\nerror: cannot check bin/xomvisor: .*\nerror: cannot check initramfs.*\n$",
    );
}

#[test]
fn the_audit_accepts_only_a_short_list_in_the_default_kernel_and_finds_mainlines_gaps() {
    let report = |file| {
        serde_json::from_str::<serde_json::Value>(&xomvisor(&["check", "--json", file]).1).unwrap()
            ["files"][0]
            .clone()
    };
    let ours = report("vmlinux");
    assert!(ours["audited"] == true && ours["findings"].as_array().unwrap().is_empty());
    let accepted = ours["accepted"].as_array().unwrap();
    let reasons: std::collections::BTreeSet<_> =
        accepted.iter().map(|finding| finding["reason"].as_str().unwrap()).collect();
    assert!((1..20).contains(&reasons.len()));
    let open: Vec<_> = reasons.iter().filter(|reason| reason.starts_with("open")).collect();
    assert_matches(
        &format!("{open:?}"),
        r#"^\["open: a listed pointer[^"]*", "open: a new task's[^"]*"\]$"#,
    );

    let theirs = xomvisor(&["check", "test/mainline/vmlinux"]).1;
    for function in ["cpu_switch_to", "call_on_irq_stack"] {
        assert_matches(&theirs, &format!(r" {function}\+0x\w+: unsigned-lr"));
    }
}

#[test]
fn a_modules_finding_can_be_accepted_but_never_one_that_the_hypervisor_would_refuse() {
    let folder = tempfile::tempdir().unwrap();
    let list = folder.path().join("exceptions");
    let check = |text: &str, module: &str| {
        std::fs::write(&list, text).unwrap();
        xomvisor(&["check", "--accepted", "--exceptions", list.to_str().unwrap(), module])
    };
    let module = "test/default/modules/adversary.ko";
    let (status, lines, _) = check("[kernels]\nplain-branch call_.* it is meant\n", module);
    assert!(status == 1 && lines.contains("call_unguarded+0x0: plain-branch: branches"), "{lines}");
    let (status, lines, _) = check("plain-branch call_.* it is meant\n", module);
    assert!(status == 0 && lines.contains("plain-branch: accepted: it is meant"), "{lines}");
    let (status, _, errors) = check("key-read .* it is meant\n", BAD_MODULE);
    assert!(
        status == 2 && errors.contains("exceptions: line 1: `key-read` is no rule"),
        "{errors}"
    );
}

#[test]
fn the_audit_finds_a_modifier_that_has_left_its_space_in_the_default_kernel() {
    let mut vmlinux = std::fs::read(built("vmlinux")).unwrap();
    assert!(xomvisor::check::Binary::parse(&vmlinux).unwrap().has_one_key());
    // `movk x16, #N, lsl #48`: a task's PC is signed as a return address is.
    let [task_pc, a_return] = [2_u32, 0x8002].map(|top| (0xf2e0_0010 | top << 5).to_le_bytes());
    let words = vmlinux.as_chunks_mut().0.iter_mut();
    words.filter(|word| **word == task_pc).for_each(|word| *word = a_return);
    let findings = xomvisor::check::audit(&xomvisor::check::Binary::parse(&vmlinux).unwrap());
    let mut found = findings.iter().filter(|it| it.accepted.is_none());
    assert!(found.any(|it| it.symbol == "cpu_switch_to" && it.rule == "wrong-modifier"));
}
