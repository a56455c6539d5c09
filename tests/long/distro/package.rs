//! The kernel's package.

use std::time::Duration;

use super::host::{APT, Host, is_protected, power_off, power_on};
use super::*;

const PACKAGE: &str = "$(dpkg-deb --field /mnt/image.deb Package)";
const TRY_AGAIN: &str = "grub-editenv - unset $(grub-editenv - list | sed -n 's/=trying//p')";

/// Logs in to a host that has fallen back, and checks that it says so.
fn fallen_back(machine: Setup) -> Linux {
    let mut debian = Linux::log_in_however_it_is(Vm::start(machine));
    assert!(!is_protected(&mut debian));
    let said = debian.run("journalctl --boot --unit 'xomvisor-booted-*' --output cat | cat");
    assert_matches(&said, "xomvisor failed to boot, so GRUB has fallen back");
    debian
}

/// It is one test, since each step needs what the steps before it have left on the disks.
#[test]
fn it_protects_a_host_that_can_boot_it_and_never_strands_one() {
    let host = Host::new();
    install_where_it_cannot_boot(&host);
    configure_where_it_can(&host);
    lose_the_network(&host);
    boot_protected(&host);

    // The hypervisor gives up while firmware is still there.
    let resetting = || host.machine().with(|machine| machine.add(["-action", "reboot=reset"]));
    let mut debian = fallen_back(resetting().board("virtualization=off"));
    assert_matches(debian.log(), "xomvisor was not started at EL2");
    debian.run(TRY_AGAIN);
    power_off(debian);

    // It gives up once firmware has gone.
    let mut debian = fallen_back(resetting().cpu("cortex-a57"));
    assert_matches(debian.log(), r"\[xomvisor\] error: .*pointer authentication");

    debian.run(&format!("mount -o ro LABEL=packages /mnt && {APT} remove {PACKAGE}"));
    let places = "/boot /lib/modules /etc/grub.d /var/lib /usr/bin /usr/lib/systemd/system/*close*";
    assert_eq!(debian.run(&format!("ls {places} 2>/dev/null | cat - /boot/grub/grub.cfg | grep xomvisor | grep -v xomvisor-debian; true")), "");
    power_off(debian);
    assert!(!is_protected(&mut power_on(host.machine())));
}

#[test]
fn with_acpi_it_is_installed_boots_protected_and_is_removed() {
    let host = Host::new();
    let machine = || host.machine().board("acpi=on");
    let mut debian = power_on(machine());
    let said = debian.run(&format!("test -d /sys/firmware/acpi && {APT} install /mnt/image.deb"));
    assert!(!said.contains("will not choose"), "{said}");
    power_off(debian);

    let before = seconds_now();
    let mut debian = power_on(machine());
    assert!(is_protected(&mut debian));
    assert_clock_is_right(&mut debian, before);
    debian.run("test -d /sys/firmware/acpi && ls /sys/firmware/efi/efivars/BootCurrent-*");
    assert_an_operator_is_served(&mut debian);
    debian.assert_clean();
    debian.run(&format!("XOMVISOR_REMOVE_RUNNING=1 {APT} remove {PACKAGE}"));
    debian.monitor("system_powerdown");
    assert_matches(&debian.finish(), "reboot: Power down");
    assert!(!is_protected(&mut power_on(machine())));
}

fn install_where_it_cannot_boot(host: &Host) {
    let mut debian = power_on(host.machine().board("acpi=on,virtualization=off").cpu("cortex-a57"));
    let hook = r#"printf '#!/bin/sh\necho "$0 $* $DEB_MAINT_PARAMS" >> /hooks\n'"#;
    debian.run(&format!(
        "for step in preinst postinst; do mkdir -p /etc/kernel/$step.d; \
         {hook} > /etc/kernel/$step.d/mark; chmod +x /etc/kernel/$step.d/mark; done"
    ));
    let said = debian.run(&format!("{APT} install /mnt/image.deb"));
    assert_matches(&said, "(?s)GRUB will not choose it.*EL2.*pointer authentication");
    assert_matches(
        &debian.run("cat /hooks"),
        r"(?s)preinst.d/mark (\S+-xomvisor) /boot/vmlinuz-\S+ .?install.*postinst.d/mark .* .?configure",
    );
    power_off(debian);
}

fn configure_where_it_can(host: &Host) {
    let mut debian = power_on(host.machine().with(|machine| machine.add_network("")));
    debian.run("/usr/lib/systemd/systemd-networkd-wait-online --any --ipv4");
    debian.run("ip route replace default via 10.0.2.2");
    assert!(!debian.log().contains("[xomvisor]"), "it was tried all the same");
    let script = "/etc/initramfs-tools/scripts/init-top/mark";
    debian.run(&format!("printf '#!/bin/sh\\n[ \"$1\" ] || : > /run/mark\\n' > {script}"));
    // dpkg takes this for an upgrade.
    let said = debian.run(&format!("chmod +x {script} && dpkg --install /mnt/image.deb"));
    assert!(!said.contains("will not choose"), "{said}");
    assert_entries_follow_debians(&mut debian);
    power_off(debian);
}

/// A detached signature is no kernel, and a host may let anyone boot in spite of GRUB's password.
fn assert_entries_follow_debians(debian: &mut Linux) {
    debian.run("touch /boot/vmlinuz-$(uname -r).sig");
    debian.run(r#"sed -i 's/^CLASS="/&--unrestricted /' /etc/grub.d/10_linux"#);
    let entries = debian.run("grub-mkconfig 2>/dev/null | grep 'menuentry.*--id xomvisor_'");
    assert_matches(
        &entries,
        r"^.*under xomvisor' .*--unrestricted .*\n.*arm64' .*--unrestricted .*$",
    );
    debian.run("rm /boot/*.sig");
}

/// Its first boot finds no route, as if the hypervisor had hidden the interface.
fn lose_the_network(host: &Host) {
    let mut machine = Vm::start(host.machine());
    machine.console().patience = Duration::from_secs(900);
    assert_matches(&machine.finish(), r"(?s)locked down.*reboot: Restarting system");
    let mut debian = fallen_back(host.machine());
    debian.run(&format!("mount -o ro LABEL=packages /mnt && dpkg-reconfigure {PACKAGE}"));
    power_off(debian);
}

fn boot_protected(host: &Host) {
    let before = seconds_now();
    let mut debian = power_on(host.machine());
    assert!(is_protected(&mut debian));
    assert_clock_is_right(&mut debian, before);
    assert!(debian.log().contains("with 1 revoked"), "the package's settings are not in force");
    debian.run("test -e /run/mark && modprobe veth");
    debian.assert_clean();
    assert_an_operator_is_served(&mut debian);
    assert_matches(&debian.run("grub-editenv - list"), r"^xomvisor_\w+=good$");

    let remove = format!("{APT} remove {PACKAGE}");
    assert_matches(&debian.attempt(&remove).0, "This is the running kernel");
    debian.run("mkdir /aside && mv /boot/vmlinuz-*arm64 /aside");
    let asked = format!("XOMVISOR_REMOVE_RUNNING=1 {remove}");
    assert_matches(&debian.attempt(&asked).0, "the only kernel in /boot");
    debian.run("mv /aside/* /boot && test -e /boot/vmlinuz-$(uname -r)");
    power_off(debian);
}

fn assert_an_operator_is_served(debian: &mut Linux) {
    assert_matches(&debian.run("readlink -f /usr/bin/xomvisor"), "^/usr/lib/linux-image-");
    assert_matches(&debian.run("xomvisor status"), "^This machine is protected");
    debian.run(r"journalctl --dmesg --quiet --grep '^\[xomvisor\] locked down' | grep -q .");

    let unit = "xomvisor-close-modules.service";
    assert_eq!(debian.attempt(&format!("systemctl is-enabled {unit}")).0, "disabled\n");
    debian.run(&format!("systemctl enable --now {unit} && ! modprobe dummy"));
    assert_eq!(debian.run("cat /sys/kernel/xomvisor/modules"), "deny");
}
