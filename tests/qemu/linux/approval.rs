//! Running only the modules that the kernel's owner has approved.

use std::fs::Permissions;
use std::mem::offset_of;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use object::{Object, ObjectSection};
use xomvisor::approve::{self, Key, hex};
use xomvisor::host::process::Run;
use xomvisor::kernel_file;
use xomvisor_abi::call::Query;
use xomvisor_abi::manifest::{Head, MAX_AREA, SECTION};
use xomvisor_module_linker::approval::identity;
use xomvisor_tests::{NOP, approver, assert_matches, built, module, replace_instruction, xomvisor};

use super::*;

const ALTERED: &str = "it has been altered since it was approved";
const FOREIGN: &str = "it was approved for another kernel";

/// `probe.ko`, with a change to the bytes of one section.
fn edited(section: &str, edit: impl FnOnce(&mut [u8])) -> Vec<u8> {
    let mut file = module("probe.ko");
    let elf = kernel_file::parse_elf(&file).unwrap();
    let (start, size) = elf.section_by_name(section).expect(section).file_range().unwrap();
    edit(&mut file[start as usize..][..size as usize]);
    file
}

fn with_bit_flipped(section: &str, offset: usize) -> Vec<u8> {
    edited(section, |bytes| bytes[offset] ^= 8)
}

fn approved_by(key: &Key, kernel: [u8; 32]) -> Vec<u8> {
    approve::approve(&module("probe.ko"), key, kernel).unwrap()
}

/// Each way for a module to be bad, and the cause that must be given.
fn bad_modules() -> Vec<(Vec<u8>, &'static str)> {
    let (probe, (key, kernel)) = (module("probe.ko"), approver());
    let manifest = approve::stored(&probe).unwrap().unwrap();
    let mut unsigned = probe.clone();
    unsigned[memchr::memmem::rfind(&probe, SECTION.as_bytes()).unwrap() + 1] = b'X';
    let oversized = edited(SECTION, |bytes| {
        let mut head: Head = bytemuck::pod_read_unaligned(&bytes[..size_of::<Head>()]);
        head.sizes[0] = MAX_AREA + 4096;
        head.signature = key.sign(head.signed());
        bytes[..size_of::<Head>()].copy_from_slice(bytemuck::bytes_of(&head));
    });
    // Linux 7.3 merges the two.
    let has = |name: &&str| kernel_file::parse_elf(&probe).unwrap().section_by_name(name).is_some();
    let strings = Some(".rodata.str1.1").filter(has).unwrap_or(".rodata");
    let cut = |size: usize| approve::attach(&probe, &manifest[..size]).unwrap();
    vec![
        (unsigned, "it is not approved"),
        (with_bit_flipped(".text", 0x20), ALTERED),
        (with_bit_flipped(strings, 1), ALTERED),
        (with_bit_flipped(".gnu.linkonce.this_module", 200), ALTERED),
        (with_bit_flipped(".modinfo", 20), ALTERED),
        (with_bit_flipped(".rela.text", 16), ALTERED),
        (with_bit_flipped(".rela__jump_table", 16), ALTERED),
        (with_bit_flipped(SECTION, offset_of!(Head, signature)), ALTERED),
        (with_bit_flipped(SECTION, offset_of!(Head, fixups)), ALTERED),
        (with_bit_flipped(SECTION, size_of::<Head>() + 400), ALTERED),
        (with_bit_flipped(SECTION, manifest.len() - 4), ALTERED),
        (
            with_bit_flipped(SECTION, offset_of!(Head, version)),
            "its manifest is of a later version",
        ),
        (cut(manifest.len() - 8), "its manifest is cut short or damaged"),
        (cut(8), "its manifest is cut short or damaged"),
        (approved_by(&key, [7; 32]), FOREIGN),
        (approved_by(&Key::generate().unwrap(), kernel), "the key that approved it is not trusted"),
        (oversized, "it is too large"),
    ]
}

/// What `xomvisor check` makes of a module, for the default kernel with these settings and the tests' key.
fn verdict(file: &[u8], properties: &str) -> (i32, String) {
    let folder = tempfile::tempdir().unwrap();
    let [path, config] =
        ["it.ko", "it.dts"].map(|name| folder.path().join(name).display().to_string());
    std::fs::write(&path, file).unwrap();
    let keys = format!("module-keys = [{}]", hex(&approver().0.public()));
    let properties = match properties.split_once("module-keys = ") {
        Some((before, others)) => format!("{before}{keys}, {others}"),
        None => format!("{keys}; {properties}"),
    };
    let node = format!(
        "/ {{ chosen {{ xomvisor {{ compatible = \"xomvisor,config\"; {properties} }}; }}; }};"
    );
    std::fs::write(&config, node).unwrap();
    let (status, out, errors) =
        xomvisor(&["check", "--no-audit", "--config", &config, "Image", &path]);
    (status, out + &errors)
}

#[test]
fn a_bad_module_is_refused_for_its_cause_alike_on_the_host_and_leaves_nothing_behind() {
    let (modules, probe) = (bad_modules(), module("probe.ko"));
    let mut setup = Setup::linux().with_file("cut.ko", &probe[..probe.len() / 2]);
    for (number, (file, cause)) in modules.iter().enumerate() {
        setup = setup.with_file(&format!("{number}.ko"), file);
        let (status, report) = verdict(file, "");
        assert!(
            status == 1 && report.contains(&format!("approval: {cause}")),
            "{number}: {report}"
        );
    }
    assert_eq!([verdict(&probe, "").0, verdict(&probe[..probe.len() / 2], "").0], [0, 2]);

    let mut linux = Linux::boot(setup);
    let held = |linux: &mut Linux| {
        let allocations =
            "grep -c -e module -e execmem -e kernel_read_file /proc/vmallocinfo; true";
        (linux.status("pool_used"), linux.run(allocations))
    };
    let before = held(&mut linux);
    for (number, (_, cause)) in modules.iter().enumerate() {
        let (log, status) = linux.attempt(&format!("insmod {number}.ko"));
        assert!(
            status != Some(0) && log.contains(&format!("probe: refused: {cause}")),
            "{number}: {log}"
        );
    }
    assert_matches(&linux.attempt("insmod cut.ko").0, "Invalid ELF section header overflow");
    assert_eq!(held(&mut linux), before);
    linux.run("insmod probe.ko");
    assert_ne!(held(&mut linux).1, before.1, "the control: a module that stays is seen");
    linux.assert_clean();
}

#[test]
fn a_module_that_nobody_approved_loads_only_under_verify() {
    let attack = "./attack-modules unapproved";
    let mut linux = with_adversary(Setup::linux());
    assert_matches(&linux.run(attack), "(?s)gate: refused: it is not approved.*attack failed");
    assert_eq!(with_adversary(Setup::linux().config(VERIFY)).run(attack), "attack succeeded");
}

#[test]
fn it_is_the_hypervisor_that_refuses_it_whatever_the_kernel_believes() {
    // The adversary has won the kernel's question, and gets the answer to another, which is zero.
    let ask = |item: Query| 0x5280_0001 | (item as u32) << 5;
    let fooled = Setup::linux().edit_function("xom_may_load_module", |code| {
        replace_instruction(code, (0x7fff_ffff, ask(Query::Modules)), 0, ask(Query::AuthFailures));
    });
    let (log, status) = Linux::boot(fooled).attempt("insmod gate.ko open=1");
    assert!(status != Some(0) && log.contains("gate: the hypervisor is set to deny"), "{log}");
}

#[test]
fn an_approved_module_cannot_be_changed_while_it_loads() {
    let outcomes = [
        ("instruction", format!("(?s)module refused: {ALTERED}.*attack failed")),
        ("relocation", "^it has loaded\nattack failed$".into()),
        ("pointer", "^it has loaded\nattack failed$".into()),
    ];
    let mut linux = with_adversary(Setup::linux());
    let mut control = with_adversary(Setup::linux().config(VERIFY));
    for (part, outcome) in outcomes {
        let attack = format!("./attack-modules alter {part}");
        assert_matches(&linux.run(&attack), &outcome);
        assert_matches(&control.run(&attack), "attack succeeded");
        for linux in [&mut linux, &mut control] {
            linux.run("rmmod late; rmmod gate");
        }
    }
    assert_eq!(linux.status("auth_failures"), 0);
}

#[test]
fn a_module_approved_for_another_kernel_loads_only_under_verify() {
    let foreign = approved_by(&approver().0, [7; 32]);
    let load = |config| {
        Linux::boot(Setup::linux().with_file("it.ko", &foreign).config(config))
            .attempt("insmod it.ko")
    };
    assert_matches(
        &load("").0,
        &format!("(?s)module refused: {FOREIGN}.*probe: refused: {FOREIGN}"),
    );
    assert_eq!((load(VERIFY).1, verdict(&foreign, VERIFY).0), (Some(0), 0));
}

#[test]
fn the_settings_can_trust_another_key_and_revoke_a_module() {
    let setup = Setup::linux();
    let [key, file] = ["key.pem", "theirs.ko"].map(|name| setup.file(name).display().to_string());
    Command::new("openssl")
        .args(["genpkey", "-algorithm", "ed25519", "-out", &key])
        .read()
        .unwrap();
    std::fs::write(&file, module("linking.ko")).unwrap();
    let (status, _, note) = xomvisor(&["approve", "--kernel", "Image", "--key", &key, &file]);
    let trusted = &note[note.find("module-keys").expect(&note)..];
    let (theirs, probe) = (std::fs::read(&file).unwrap(), module("probe.ko"));
    let name = hex(&identity(&approve::judge(&probe, None).unwrap().unwrap()));
    let settings = format!("{trusted} revoked-modules = [{}], [{name}];", "00".repeat(32));
    let verdicts = [verdict(&theirs, ""), verdict(&theirs, &settings), verdict(&probe, &settings)];
    assert_eq!((status, verdicts.map(|(status, _)| status)), (0, [1, 0, 1]));

    // It stays revoked whoever approves it again.
    let again = approved_by(&Key::read(key.as_ref()).unwrap(), approver().1);
    let mut linux = Linux::boot(
        setup.with_file("theirs.ko", &theirs).with_file("again.ko", &again).config(&settings),
    );
    assert_matches(linux.log(), "modules: approved, by 3 key\\(s\\), with 2 revoked");
    linux.run("insmod theirs.ko && insmod adversary.ko");
    for file in ["probe.ko", "again.ko"] {
        assert_matches(
            &linux.attempt(&format!("insmod {file}")).0,
            "refused: the device tree revokes it",
        );
    }
}

#[test]
fn the_summary_and_sysfs_say_which_modules_load() {
    for (config, rule) in [
        ("", "approved"),
        ("modules = \"approved\";", "approved"),
        (VERIFY, "verify"),
        ("modules = \"deny\";", "deny"),
    ] {
        let mut linux = Linux::boot(Setup::linux().config(config));
        assert_matches(linux.log(), &format!("\\[xomvisor\\] modules: {rule}"));
        assert_eq!(linux.run("cat /sys/kernel/xomvisor/modules"), rule);
    }
    let mut linux = Linux::boot(Setup::linux().with(|machine| machine.append += " nomodule"));
    assert_eq!(linux.run("cat /sys/kernel/xomvisor/modules"), "deny");
}

#[test]
fn modules_disabled_closes_loading_for_good() {
    let attack = "./attack-modules reopen";
    for config in ["", VERIFY] {
        let mut linux = with_adversary(Setup::linux().config(config));
        assert_matches(
            &linux.run(attack),
            "(?s)deny, from now on.*set to deny modules.*attack failed",
        );
        assert_eq!(linux.run("cat /sys/kernel/xomvisor/modules"), "deny");
        linux.run("rmmod adversary");
    }
    let unguarded = Setup::linux().edit_function("xom_proc_modules_disabled", |code| {
        replace_instruction(code, (u32::MAX, 0xd400_0002), 0, NOP);
    });
    assert_eq!(with_adversary(unguarded).run(attack), "attack succeeded");
}

#[test]
fn an_approval_survives_installing_stripping_and_compression() {
    let setup = Setup::linux();
    let folder = setup.file("module");
    xomvisor::host::files::copy_all(&xomvisor_tests::repository("tests/linux/modules"), &folder)
        .unwrap();
    std::fs::write(folder.join("Kbuild"), "obj-m := linking.o\nccflags-y := -g\n").unwrap();
    // Kbuild approves it as it does any module, but with the throwaway key.
    let command = format!(
        "#!/bin/sh\n[ \"$1\" = approve ] && set -- \"$@\" --key '{}'\nexec '{}' \"$@\"\n",
        built("test/default/throwaway-key.pem").display(),
        built("bin/xomvisor").display()
    );
    std::fs::write(setup.file("xomvisor"), command).unwrap();
    std::fs::set_permissions(setup.file("xomvisor"), Permissions::from_mode(0o755)).unwrap();
    let make = |target: &str| {
        let mut make = Command::new("make");
        make.arg("-C").arg(built("build")).args([
            "ARCH=arm64",
            "LLVM=-19",
            "INSTALL_MOD_STRIP=1",
            target,
        ]);
        make.arg(format!("M={}", folder.display()))
            .arg(format!("INSTALL_MOD_PATH={}", folder.display()));
        make.env("XOMVISOR", setup.file("xomvisor")).read().unwrap();
    };
    make("modules");
    make("modules_install");
    let script = "cp lib/modules/*/updates/linking.ko 0.ko
        if cmp -s 0.ko linking.ko; then echo 'installing has not stripped it' >&2; exit 1; fi
        llvm-strip-22 --strip-unneeded linking.ko -o 1.ko
        xz --check=crc32 --stdout 0.ko > 2.ko.xz";
    Command::new("sh").current_dir(&folder).args(["-ec", script]).read().unwrap();

    let names = ["0.ko", "1.ko", "2.ko.xz"];
    let add = |setup: Setup, name: &&str| {
        setup.with_file(name, &std::fs::read(folder.join(name)).unwrap())
    };
    let mut linux = Linux::boot(names.iter().fold(setup, add));
    for name in names {
        linux.run(&format!("insmod {name} && rmmod linking"));
    }
    linux.assert_clean();
}

#[test]
fn the_private_key_is_in_no_image_pack_or_package() {
    let target = approve::Target::open(&built("build")).unwrap();
    let key = target.key_file.unwrap();
    assert_eq!(key.metadata().unwrap().permissions().mode() & 0o77, 0);
    let folder = tempfile::tempdir().unwrap();
    let script = r#"openssl pkey -in "$1" -outform DER | tail -c 32 > ../secret
        cp "$2/Image" "$2/vmlinux" .
        "$2/bin/xomvisor" pack --kernel Image --out pack
        dpkg-deb --fsys-tarfile "$2"/test/dist/*.deb > deb
        for archive in "$2"/test/dist/*.tar.*; do tar -xOf "$archive" > tarball; done"#;
    let files = folder.path().join("files");
    std::fs::create_dir(&files).unwrap();
    Command::new("sh")
        .current_dir(&files)
        .args(["-ec", script, "sh"])
        .arg(&key)
        .arg(built(""))
        .read()
        .unwrap();

    let text = std::fs::read_to_string(&key).unwrap();
    let secrets =
        [std::fs::read(folder.path().join("secret")).unwrap(), text.lines().nth(1).unwrap().into()];
    let holds = |name: &str, bytes: &[u8]| {
        memchr::memmem::find(&std::fs::read(files.join(name)).unwrap(), bytes).is_some()
    };
    for name in ["Image", "vmlinux", "pack", "deb", "tarball"] {
        assert!(!secrets.iter().any(|secret| holds(name, secret)), "{name}");
        assert!(holds(name, &target.key), "the control: {name} has the public key");
        assert!(!holds(name, &approver().0.public()), "{name} has the tests' key");
    }
}
