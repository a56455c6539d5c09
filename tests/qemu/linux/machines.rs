//! Linux on the range of machines, and what it costs in exits.

use std::process::Command;
use std::time::Duration;

use xomvisor::qemu::console::Console;
use xomvisor_tests::{Linux, Setup, Vm, assert_matches, built, shell};

#[test]
fn the_plain_qemu_command_boots_to_a_shell() {
    let mut command: Command = xomvisor::host::process::tethered(&Setup::linux().qemu);
    command.current_dir(built("")).args(
        "-M virt,virtualization=on,gic-version=3 -cpu max -smp 2 -m 1G -nographic -nic none -kernel xomvisor.bin \
         -device guest-loader,addr=0x48000000,kernel=Image,bootargs=console=ttyAMA0 \
         -device guest-loader,addr=0x58000000,initrd=initramfs.cpio.gz"
            .split(' '),
    );
    let mut console = Console::spawn(command, Duration::from_secs(300)).unwrap();
    console.await_shell().unwrap();
    assert_matches(
        console.log(),
        r"(?s)in force: .*hidden keys.*started at EL1.*\[xomvisor\] locked down.*Run /init",
    );
    let release = std::fs::read_to_string(built("build/include/config/kernel.release")).unwrap();
    assert_eq!(shell(&mut console, "uname -r").0, release);
}

#[test]
fn cpus_go_offline_and_come_back_on_every_machine() {
    for (gic, smp, memory) in [(3, 8, 8192), (2, 4, 256), (3, 1, 512)] {
        let setup = Setup::linux().board(&format!("gic-version={gic}"));
        let mut linux =
            Linux::boot(setup.with(|machine| (machine.smp, machine.memory) = (smp, memory)));
        linux.run("insmod probe.ko");
        let signatures = linux.run("cat /sys/module/probe/parameters/signatures");
        for cpu in (0..smp).filter(|_| smp > 1) {
            linux.run(&format!("echo 0 > /sys/devices/system/cpu/cpu{cpu}/online"));
            assert_eq!(linux.run("nproc"), (smp - 1).to_string());
            linux.run(&format!("echo 1 > /sys/devices/system/cpu/cpu{cpu}/online"));
            assert_eq!(
                linux.run(&format!("taskset -c {cpu} cat /sys/module/probe/parameters/signatures")),
                signatures
            );
        }
        let kib: u64 = linux.run("awk '/MemTotal/ { print $2 }' /proc/meminfo").parse().unwrap();
        assert!(kib > memory * 1024 * 9 / 10);
        linux.assert_clean();
    }
}

/// Gives each CPU an idle state in which it loses its context.
pub fn with_power_down_state(source: String) -> String {
    source
        + r#"/ { cpus {
            idle-states {
                entry-method = "psci";
                off: cpu-off {
                    compatible = "arm,idle-state";
                    arm,psci-suspend-param = <0x10000>;
                    entry-latency-us = <1>; exit-latency-us = <1>; min-residency-us = <10>;
                };
            };
            cpu@0 { cpu-idle-states = <&off>; };
            cpu@1 { cpu-idle-states = <&off>; };
        }; };"#
}

#[test]
fn cpus_resume_from_power_down_and_suspend_to_idle_with_their_keys() {
    // Linux puts a GICv3 to sleep first, and QEMU has no power controller to wake it.
    let mut linux =
        Linux::boot(Setup::linux().board("gic-version=2").edit_tree(with_power_down_state));
    linux.run(
        "sleep 1 && echo +2 > /sys/class/rtc/rtc0/wakealarm && echo freeze > /sys/power/state",
    );
    for file in ["usage", "s2idle/usage"] {
        assert_ne!(
            linux.run(&format!("cat /sys/devices/system/cpu/cpu1/cpuidle/state1/{file}")),
            "0"
        );
    }
    assert_eq!(linux.run("cat /sys/devices/system/cpu/cpu1/cpuidle/state1/rejected"), "0");
    linux.run("./user-keys");
    linux.assert_clean();
}

/// A debugger holds one CPU where it has its MMU on and has restored nothing, while the other goes to lock down.
#[test]
fn lockdown_waits_for_a_cpu_that_is_resuming() {
    let race = |at_the_wait: &[&str]| {
        // The tick wakes the idle CPU.
        let setup =
            Setup::linux().board("gic-version=2").with(|it| it.append += " nokaslr nohz=off");
        let setup = setup.edit_tree(with_power_down_state).with_debugger();
        let vm = Vm::start(setup.with(|machine| machine.add(["-S"])));
        // The debugger's socket is there once the monitor answers.
        vm.monitor("stop");
        let steps = [
            &format!("symbol-file {}", built("vmlinux").display()),
            "tbreak *xom_lockdown",
            "continue",
            "set scheduler-locking on",
            "eval \"thread %d\", 3 - $_thread",
            "tbreak *cpu_do_resume",
            "continue",
            "eval \"thread %d\", 3 - $_thread",
            "break *panic",
            "tbreak *kick_all_cpus_sync",
            "continue",
            "info symbol $pc",
        ];
        let seen = vm.debug(&[&steps, at_the_wait, &["detach"]].concat());
        assert_matches(&seen, "(?m)^kick_all_cpus_sync in section");
        vm
    };
    Linux::attach(race(&[])).assert_clean();

    let mut without_the_wait = race(&["set $pc = $x30", "continue"]);
    without_the_wait.expect("lockdown refused: CPU . has a different TCR_EL1");
}

#[test]
fn system_calls_interrupts_page_faults_and_idle_cause_no_exit() {
    for gic in [2, 3] {
        let mut linux = Linux::boot(Setup::linux().board(&format!("gic-version={gic}")));
        assert_matches(
            &linux.run("./exits"),
            r"^0 exits in 100000 calls, [1-9]\d{3} page faults and [1-9]\d+ interrupts$",
        );
    }
}

#[test]
fn a_context_switch_causes_exits_only_without_fine_grained_traps() {
    let mut linux = Linux::boot(Setup::linux());
    let before = linux.status("exits/register");
    linux.run("for i in $(seq 50); do /bin/true; done");
    let exits = linux.status("exits/register") - before;
    match linux.status("protections/fine_grained_traps") {
        1 => assert_eq!(exits, 0),
        _ => assert!(exits >= 50, "{exits}"),
    }
}

#[test]
fn errata_and_spectre_are_worked_around_on_a_cpu_that_needs_it() {
    let config = std::fs::read_to_string(built("build/.config")).unwrap();
    let is_off = |line: &&str| line.contains("ERRATUM") && line.ends_with("is not set");
    assert_eq!(config.lines().find(is_off), None);

    let neoverse_v1 = format!("{},midr=0x411fd401", xomvisor::qemu::DEFAULT_CPU);
    let mut linux = Linux::boot(Setup::linux().cpu(&neoverse_v1));
    assert_matches(&linux.run("dmesg"), "detected: .*(TLBI|1286807)");
    let second = "/sys/devices/system/cpu/cpu1/online";
    linux.run(&format!("echo 0 > {second} && echo 1 > {second} && ./user-keys"));
    let state = linux.run("cat /sys/devices/system/cpu/vulnerabilities/spectre_v2");
    assert_matches(&state, "^(Not affected|Mitigation: CSV2, BHB)$");
    linux.assert_clean();
}

/// QEMU 7.2's firmware then traps the second CPU as it starts. A later one does not.
#[test]
fn linux_boots_whether_or_not_firmware_lets_the_second_cpu_start() {
    let mut linux = Linux::boot(Setup::linux().board("secure=on"));
    let missing = linux.log().contains("warning: CPU 1 was started and has not arrived");
    assert_eq!(linux.run("nproc"), if missing { "1" } else { "2" });
    linux.assert_clean();
}

#[test]
fn linux_locks_down_on_32_cpus_and_each_comes_back_with_the_keys() {
    let mut linux = Linux::boot(Setup::linux().many_cpus(32));
    linux.run("insmod probe.ko");
    let signatures = "cat /sys/module/probe/parameters/signatures";
    for (on, online) in [(0, "0"), (1, "0-31")] {
        linux.run(&format!(
            "for cpu in /sys/devices/system/cpu/cpu[1-9]*; do echo {on} > $cpu/online; done"
        ));
        assert_eq!(linux.run("cat /sys/devices/system/cpu/online"), online);
    }
    let first = linux.run(&format!("taskset -c 0 {signatures}"));
    for cpu in 1..32 {
        assert_eq!(linux.run(&format!("taskset -c {cpu} {signatures}")), first, "CPU {cpu}");
    }
    assert_eq!(
        [linux.run("nproc"), linux.run("cat /sys/devices/system/cpu/kernel_max")],
        ["32", "63"]
    );

    let before = linux.status("locks");
    linux.run("for i in $(seq 50); do /bin/true; done");
    assert_eq!(linux.status("locks"), before);
    linux.assert_clean();
}

#[test]
fn a_board_with_no_console_for_the_hypervisor_has_its_log_in_sysfs() {
    let unknown = r#"/ { pl011@9000000 { compatible = "acme,uart", "arm,primecell"; };
        chosen { xomvisor { compatible = "xomvisor,config"; no-dma-devices = "acme,uart"; }; }; };"#;
    let mut linux = Linux::boot(Setup::linux().edit_tree(|source| source + unknown));
    assert!(!linux.log().contains("[xomvisor] version"));
    assert_matches(&linux.run("dmesg"), r"\[xomvisor\] version");
    let log = linux.run("cat /sys/kernel/xomvisor/log");
    assert_matches(&log, r"(?s)^\[xomvisor\] version .*in force: .*\n\[xomvisor\] locked down$");
    assert_eq!(linux.run("dd if=/sys/kernel/xomvisor/log bs=3 2>/dev/null"), log);
    assert_eq!(linux.run("stat -c %a /sys/kernel/xomvisor/log"), "400");
}
