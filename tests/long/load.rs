//! Half an hour of stress-ng on four CPUs, while all else that reaches EL2 goes on beside it.

use std::process::Command;
use std::time::{Duration, Instant};

use xomvisor::host::process::{self, Run};
use xomvisor::qemu::devices;
use xomvisor_tests::selftests::PAUTH_PASSES;
use xomvisor_tests::{Linux, Setup};

const MINUTES: usize = 30;
/// Each minute runs the next group.
const STRESSORS: [&str; 10] = [
    "sock udp sockpair",
    "fork exec vfork",
    "mmap vm mprotect",
    "signal sigsegv sigfpe",
    "pipe switch futex",
    "timer hrtimers nanosleep",
    "hdd dentry rename",
    "open dup fstat",
    "pthread clone ptrace",
    "msg sem-sysv poll",
];

/// Work that goes on beside the stressors.
struct Job {
    name: &'static str,
    /// How often it must run. With no number, it runs to the end.
    times: Option<u32>,
    command: &'static str,
    /// The seconds between two runs.
    pause: u32,
}

const JOBS: [Job; 6] = [
    Job {
        name: "hotplug",
        times: Some(500),
        command: "cpu=/sys/devices/system/cpu/cpu$((n % 3 + 1))/online && echo 0 > $cpu && echo 1 > $cpu",
        pause: 0,
    },
    Job {
        name: "modules",
        times: Some(1000),
        command: "insmod probe.ko && echo 1 > $branch && grep -q 'on on' $branch && echo 0 > $branch && grep -q 'off off' $branch && rmmod probe",
        pause: 0,
    },
    Job {
        name: "network",
        times: None,
        command: "tftp -b 1400 -g -r payload -l /tmp/got 10.0.2.2 2>/tmp/tftp.log && cmp /tmp/got /tmp/payload",
        pause: 1,
    },
    Job {
        name: "disk",
        times: None,
        command: "cp /tmp/payload /mnt/$((n % 8)) && sync && echo 1 > /proc/sys/vm/drop_caches && cmp /tmp/payload /mnt/$((n % 8))",
        pause: 1,
    },
    Job { name: "keys", times: None, command: PAUTH_PASSES, pause: 5 },
    Job { name: "calls", times: None, command: "./bad-buffers", pause: 5 },
];

fn start_jobs(linux: &mut Linux) {
    linux.run("branch=/sys/module/probe/parameters/branch; dmesg -n 5");
    for Job { name, times, command, pause } in JOBS {
        let go_on = match times {
            Some(times) => format!("[ $n -lt {times} ]"),
            None => "[ ! -e /tmp/stop ]".into(),
        };
        // A failure is recorded at once, so that it counts even in the last round.
        let round = format!("{command} || {{ n=failed; break; }}; n=$((n + 1)); sleep {pause}");
        linux.run(&format!(
            "(n=0; while {go_on}; do {round}; done; echo $n > /tmp/{name}.end) > /tmp/{name}.log 2>&1 &"
        ));
    }
}

#[test]
fn half_an_hour_of_load_causes_no_violation_failure_leak_or_damage() {
    let setup = Setup::linux().with_archive("stress-ng");
    let (disk, payload) = (setup.file("disk"), setup.file("payload"));
    let bytes: Vec<_> =
        (0..1_u32 << 17).flat_map(|index| index.wrapping_mul(0x9e37_79b9).to_le_bytes()).collect();
    std::fs::write(&payload, &bytes).unwrap();
    devices::make_demo_disk(&disk).unwrap();
    let mut linux = Linux::boot(setup.with(|machine| {
        machine.smp = 4;
        machine.add_smmu();
        machine.add_disk(&disk);
        machine.add_network(&format!(",tftp={}", payload.parent().unwrap().display()));
    }));
    linux.console().patience = Duration::from_secs(1800);
    linux.run(
        "tftp -g -r payload -l /tmp/payload 10.0.2.2 2>/dev/null && insmod probe.ko && rmmod probe",
    );
    // Some stressors refuse to run as root.
    linux.run("mkdir -m 777 /mnt/stress && mkdir -p /etc && echo nobody:x:65534:65534::/:/bin/sh > /etc/passwd");
    let (pool, start) = (linux.status("pool_used"), Instant::now());

    start_jobs(&mut linux);
    for group in STRESSORS.iter().cycle().take(MINUTES) {
        let stressors: String = group.split(' ').map(|name| format!(" --{name} 1")).collect();
        let report = linux.run(&format!("su nobody -c 'cd /mnt/stress && stress-ng{stressors} --timeout 60 --verify --hdd-bytes 16M --vm-bytes 64M --mmap-bytes 32M --pthread-max 64 --clone-max 64 --exec-max 16'"));
        assert!(!report.contains("skip"), "{report}");
        linux.assert_clean();
        assert_eq!(linux.run("grep -sl failed /tmp/*.end && tail /tmp/*.log; true"), "");
    }
    linux.run("touch /tmp/stop; wait");
    for Job { name, times, .. } in JOBS {
        let done: u32 = linux.run(&format!("cat /tmp/{name}.end")).parse().expect(name);
        println!("{name}: {done} times in {:.0?}", start.elapsed());
        assert!(done >= times.unwrap_or(8), "{name}");
    }
    linux.assert_clean();
    assert!(!linux.log().contains("violation"));
    assert_eq!(linux.status("pool_used"), pool);

    linux.run("umount /mnt");
    let tool = |name| Command::new(process::find(name).unwrap());
    tool("e2fsck").arg("-fn").arg(&disk).read().unwrap();
    for file in 0..8 {
        let output =
            tool("debugfs").args(["-R", &format!("cat /{file}")]).arg(&disk).output().unwrap();
        assert!(output.stdout == bytes, "file {file} of the disk");
    }
}
