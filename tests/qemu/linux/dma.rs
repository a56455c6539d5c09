//! DMA, with and without the SMMU.

use xomvisor::qemu::devices;
use xomvisor_console::rate_limit::RateLimit;
use xomvisor_policy::smmu_queues::EVENT_BITS;
use xomvisor_tests::assert_matches;

use super::*;

const TRUST: &str = "dma = \"trust\";";

pub fn with_disk(smmu: bool) -> Setup {
    let setup = Setup::linux();
    let disk = setup.file("disk");
    std::fs::write(&disk, vec![0x5a; 1 << 20]).unwrap();
    setup.with(|machine| {
        machine.add_disk(&disk);
        if smmu {
            machine.add_smmu();
        }
    })
}

/// It has one CPU. With two, the report of refused DMA can mix with what the attacker prints.
fn attacker(setup: Setup, config: &str) -> Linux {
    with_adversary(setup.with(|machine| machine.smp = 1).config(config))
}

fn first_sector(linux: &Linux) -> Vec<u8> {
    std::fs::read(linux.setup.file("disk")).unwrap()[..512].to_vec()
}

/// Makes the attempt. What the SMMU refuses, QEMU's virtio treats as zeros or gives up on.
pub fn transfer(linux: &mut Linux, arguments: &str) {
    linux.send(&format!("./attack-memory {arguments}"));
    linux.expect("attack succeeded|attack failed|bogus descriptor|Internal error");
}

/// The report may come before the attacker's own, or after it.
pub fn await_violation(linux: &mut Linux, report: &str) {
    let line = format!("violation: {report}");
    if !linux.log().contains(&line) {
        linux.expect(&line);
    }
}

#[test]
fn the_disk_cannot_read_the_setter_or_the_hypervisor() {
    for (smmu, config) in [(true, ""), (false, TRUST)] {
        for target in ["xom_set_keys", "0x4fc00000"] {
            let mut linux = attacker(with_disk(smmu), config);
            transfer(&mut linux, &format!("dma-read {target}"));
            let physical = if target == "xom_set_keys" {
                linux.setter_address()
            } else {
                linux.summary_address("kept from the guest at")
            };
            let (sector, secret) = (first_sector(&linux), linux.read_physical(physical, 512));
            assert_eq!(
                (sector == secret, sector.iter().all(|byte| *byte == sector[0])),
                (!smmu, smmu)
            );
            if smmu {
                let report =
                    format!("DMA read at physical {physical:#x}, by device 00:01.0 of pcie@");
                await_violation(&mut linux, &report);
            }
        }
    }
}

#[test]
fn the_disk_cannot_write_sealed_memory() {
    for (smmu, config) in [(true, ""), (false, TRUST)] {
        for target in ["__arm64_sys_reboot", "module_rodata"] {
            let setup = with_disk(smmu).with(|machine| machine.memory = 256);
            let mut linux = attacker(setup, config);
            // Written after boot, and read by direct I/O, these bytes reach RAM in no other way.
            let sector: Vec<u8> = (0..512_u32).map(|index| (index * index % 251) as u8).collect();
            let disk = std::fs::File::options().write(true).open(linux.setup.file("disk"));
            std::io::Write::write_all(&mut disk.unwrap(), &sector).unwrap();
            transfer(&mut linux, &format!("dma-write {target}"));
            if smmu {
                await_violation(&mut linux, "DMA write at physical");
            }
            let ram = linux.read_physical(0x4000_0000, 256 << 20);
            assert_eq!(memchr::memmem::find(&ram, &sector).is_some(), !smmu, "{target}");
        }
    }
}

#[test]
fn disk_and_network_work_behind_the_smmu() {
    let setup = Setup::linux();
    let (disk, download) = (setup.file("disk"), setup.file("download"));
    devices::make_demo_disk(&disk).unwrap();
    let folder = download.parent().unwrap().display().to_string();
    std::fs::write(
        &download,
        (0..300_000).map(|number| format!("{}\n", number + 1)).collect::<String>(),
    )
    .unwrap();
    let mut linux = Linux::boot(setup.with(|machine| {
        machine.add_smmu();
        machine.add_disk(&disk);
        machine.add_network(&format!(",tftp={folder}"));
    }));
    linux.run("insmod probe.ko && tftp -b 1400 -g -r download -l /mnt/copy 10.0.2.2 2>/dev/null");
    linux.run("umount /mnt && echo 3 > /proc/sys/vm/drop_caches && mount /dev/vda /mnt && seq 300000 | cmp - /mnt/copy");
    assert_eq!(linux.status("protections/dma_confinement"), 1);
    linux.assert_clean();
}

#[test]
fn without_an_smmu_the_disk_is_hidden_until_it_is_trusted() {
    let mut linux = Linux::boot(with_disk(false));
    assert_eq!(
        linux.run("ls /sys/bus/pci/devices /sys/bus/virtio/devices | grep -c '^[0v]' || true"),
        "0"
    );
    linux.assert_clean();

    let mut linux = Linux::boot(with_disk(false).config(TRUST));
    assert_eq!(linux.run("head -c 4 /dev/vda"), "ZZZZ");
    assert_matches(&linux.run("cat /proc/interrupts"), "ITS.*virtio0");
    linux.assert_clean();
}

/// QEMU's own trace says how many accesses the SMMU has refused. They come in one burst, of which its queue
/// holds only the first. `bare/dma.rs` has accesses that come one by one.
#[test]
fn refused_dma_is_counted_as_far_as_the_smmu_records_it_logged_in_part_and_can_halt() {
    let setup = with_disk(true);
    let trace = setup.file("trace");
    let tracing = ["-trace".into(), "smmuv3_record_event".into(), "-D".into(), trace.clone()];
    let mut linux = attacker(setup.with(|machine| machine.add(tracing)), "");
    linux.assert_clean();
    linux.send("./attack-memory dma-read 0x4fc00000 > /dev/null &");
    linux.expect("violation: DMA read");
    linux.send("sleep 1; echo counted $(cat /sys/kernel/xomvisor/violations).");
    let counted: usize = linux.expect(r"counted (\d+)\.")[1].parse().unwrap();
    let refused = std::fs::read_to_string(trace).unwrap().matches("smmuv3_record_event").count();
    let logged = linux.log().matches("violation: DMA").count();
    assert_eq!(counted, refused.min(1 << EVENT_BITS), "of {refused}");
    assert!(logged == RateLimit::BURST as usize && logged < counted, "{logged} of {counted}");

    let mut linux = attacker(with_disk(true), "on-violation = \"halt\";");
    linux.send("./attack-memory dma-read xom_set_keys");
    assert_matches(&linux.finish(), "violation: DMA read at .*\n.*halting");
}

#[test]
fn virtio_and_nvme_use_msis_that_cause_no_exit() {
    for gic in [3, 4, 2] {
        let setup = with_disk(true).board(&format!("gic-version={gic}"));
        let drive = "if=none,id=nvme,driver=null-co,read-zeroes=on";
        let nvme = ["-drive", drive, "-device", "nvme,drive=nvme,serial=1"];
        let mut linux = Linux::boot(setup.with(|machine| machine.add(nvme)));
        let read = "(for d in vda nvme0n1; do dd if=/dev/$d of=/dev/null bs=4k count=100 iflag=direct 2>/dev/null || exit; done)";
        let before = linux.status("exits/abort");
        linux.run(read);
        assert_eq!(linux.status("exits/abort"), before);
        for device in ["virtio0-req", "nvme0q[12]"] {
            let sum = format!(
                "awk '/MSI.*{device}/ {{ n += $2 + $3 }} END {{ print n }}' /proc/interrupts"
            );
            assert!(linux.run(&sum).parse::<u32>().unwrap() >= 100, "{device}, GICv{gic}");
        }
        // Each of these has the ITS move, drop or map interrupts.
        let (cpu, driver) =
            ("/sys/devices/system/cpu/cpu1/online", "/sys/bus/pci/drivers/virtio-pci");
        linux.run(&format!("echo 0 > {cpu} && {read} && echo 1 > {cpu}"));
        let rebind = format!("for f in unbind bind; do echo 0000:00:01.0 > {driver}/$f; done");
        let pools = [0; 3].map(|_| {
            linux.run(&format!("{rebind} && {read}"));
            linux.status("pool_used")
        });
        assert_eq!(pools, [pools[0]; 3]);
        assert!(!linux.log().contains("ITS command"));
        linux.assert_clean();
    }
}
