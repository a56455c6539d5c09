//! Quotes from Debian, verified on the host as `docs/attestation.md` has it.

use std::path::{Path, PathBuf};
use std::process::Command;

use xomvisor_tests::{Tpm, built};

use super::host::{APT, Host, is_protected, power_off, power_on};
use super::*;

const NONCE: &str = "0123456789abcdef";
const ENROL: &str = "tpm2_createek -G ecc -c ek.ctx && \
    tpm2_createak -C ek.ctx -G ecc -s ecdsa -c ak.ctx -u ak.pem -f pem && tpm2_evictcontrol -c ak.ctx 0x81010002";

fn text(path: &Path) -> &str {
    path.to_str().unwrap()
}

/// Leaves a quote of this name in `/root`.
fn quote_of(pcrs: &str, debian: &mut Linux, name: &str) {
    debian.run(&format!(
        "tpm2_quote -c 0x81010002 -l sha256:{pcrs} -q {NONCE} -m {name}.msg -s {name}.sig"
    ));
}

/// The same for the usual PCRs, and turns the host off.
fn quote(mut debian: Linux, name: &str) {
    quote_of("4,13", &mut debian, name);
    power_off(debian);
}

fn verifies(host: &Host, name: &str, expected: &Path) -> bool {
    let [key, message, signature] = ["ak.pem".into(), format!("{name}.msg"), format!("{name}.sig")]
        .map(|file| host.fetch(&format!("/root/{file}")));
    // The script is the manual's own.
    let manual =
        std::fs::read_to_string(xomvisor_tests::repository("docs/attestation.md")).unwrap();
    let script = &manual[manual.find("tpm2_checkquote -u").unwrap()..];
    let script = &script[..script.find("```").unwrap()];
    let folder = tempfile::tempdir().unwrap();
    let names = ["ak.pem", "quote.msg", "quote.sig", "expected.pcrs"];
    for (file, name) in [&*key, &message, &signature, expected].iter().zip(names) {
        std::fs::copy(file, folder.path().join(name)).unwrap();
    }
    let mut check = Command::new("sh");
    let ended = check.args(["-ec", script]).env("NONCE", NONCE).current_dir(&folder).output();
    ended.unwrap().status.success()
}

/// Extends the PCR `target` with each event that `xomvisor expect` has printed for the PCR `source`.
fn replay(debian: &mut Linux, printed: &str, source: u32, target: u32) {
    let (_, rest) = printed.split_once(&format!("PCR {source}: sha256:")).unwrap();
    for event in rest.lines().skip(1).take_while(|line| line.starts_with(' ')) {
        debian.run(&format!("tpm2_pcrextend {target}:sha256={}", &event.trim_start()[..64]));
    }
    let value = debian.run(&format!("tpm2_pcrread sha256:{target}"));
    assert_matches(&value.to_lowercase(), &rest[..64]);
}

/// Runs `xomvisor expect`, and returns its file of values and what it has printed.
fn expect(pack: &Path, words: &[&str]) -> (PathBuf, String) {
    let file = pack.with_extension("pcrs");
    let (status, output, errors) =
        xomvisor(&[&["expect", text(pack), "-o", text(&file)], words].concat());
    assert_eq!(status, 0, "{errors}");
    (file, output)
}

#[test]
fn only_a_protected_boot_gives_a_quote_that_verifies() {
    let (host, mut tpm) = (Host::new(), Tpm::default());
    let mut debian = power_on(tpm.plug_into(host.machine()));
    debian.run(&format!("{ENROL} && cp /sys/firmware/fdt firmware.dtb"));
    debian.run(&format!("{APT} install /mnt/image.deb"));
    let stock = debian.run("uname -r");
    power_off(debian);

    let mut debian = power_on(tpm.plug_into(host.machine()));
    assert!(is_protected(&mut debian));
    let events = debian.run("tpm2_eventlog /sys/kernel/security/tpm0/binary_bios_measurements");
    assert_matches(&events, "xomvisor 1 settings");
    let [release, line] = ["uname -r", "cat /proc/cmdline"].map(|command| debian.run(command));
    debian.run("sed -i 's/^GRUB_DEFAULT=.*/GRUB_DEFAULT=1/' /etc/default/grub && update-grub");
    quote(debian, "protected");

    let [pack, initrd] =
        ["vmlinuz", "initrd.img"].map(|it| host.fetch(&format!("/boot/{it}-{release}")));
    let [grub, dtb] =
        ["/boot/grub/arm64-efi/core.efi", "/root/firmware.dtb"].map(|it| host.fetch(it));
    let common = ["--dtb", text(&dtb), "--initrd", text(&initrd), "--append"];
    // Firmware first tries the root disk, which has no boot loader.
    let by_grub = [&line, "--loader", text(&grub), "--failed-options", "1"];
    let (expected, printed) = expect(&pack, &[&common[..], &by_grub].concat());
    assert!(verifies(&host, "protected", &expected), "{printed}\n{events}");

    // Root on Debian's own kernel can give the hypervisor's PCR the right value, but not firmware's.
    let mut debian = power_on(tpm.plug_into(host.machine()));
    assert_eq!(debian.run("uname -r"), stock);
    for (source, target) in [(13, 13), (4, 16), (13, 23)] {
        replay(&mut debian, &printed, source, target);
    }
    quote_of("16,23", &mut debian, "others");
    quote(debian, "unprotected");
    assert!(!verifies(&host, "unprotected", &expected));
    assert!(!verifies(&host, "others", &expected));

    // These boots have one and the same pack, and differ only in the settings in firmware's tree.
    let pack = pack.with_file_name("without-settings");
    let image = built("test/host-distro/kernel/Image");
    assert_eq!(xomvisor(&["pack", "--kernel", text(&image), "-o", text(&pack)]).0, 0);
    let (expected, _) = expect(
        &pack,
        &[&common[..], &[&format!("{line} initrd=initrd"), "--loaded-early"]].concat(),
    );
    for (name, settings) in
        [("plain", ""), ("audit", "enforcement = \"audit\";"), ("dma", "dma = \"trust\";")]
    {
        let setup = tpm.plug_into(host.machine_for(&pack));
        let setup =
            if name == "plain" { setup.edit_tree(|source| source) } else { setup.config(settings) };
        tpm.start();
        let setup = setup.with(|machine| {
            (machine.initrd, machine.append) = (Some(initrd.clone()), line.clone())
        });
        let mut debian = power_on(setup);
        assert_eq!(debian.status("protected") == 1, name == "plain");
        quote(debian, name);
        assert_eq!(verifies(&host, name, &expected), name == "plain", "{name}");
    }
}
