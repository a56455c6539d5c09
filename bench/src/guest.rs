//! A running system, and the work that is measured on it.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Result, ensure};
use regex::Regex;
use tempfile::TempDir;
use xomvisor::qemu::console::Console;
use xomvisor::qemu::devices::{self, THROUGH_SMMU};
use xomvisor::qemu::{DEFAULT_CPU, HYPERVISOR_WINDOW, Machine, option};

use crate::counts::{self, Counts, Snapshot};
use crate::kvm;
use crate::rig::Rig;
use crate::server::DOWNLOAD_SIZE;
use crate::systems::{Cpu, Host, System};

/// How long to wait before a run counts as hung. No measurement depends on it.
const PATIENCE: Duration = Duration::from_secs(600);
/// The kernel's housekeeping can fall inside a short measurement, so the count is a median.
const REPEATS: usize = 3;
/// A download also depends on when the host delivers each packet.
const IO_REPEATS: usize = 9;
/// Linux frees a process's memory in batches, a few ticks later, so a count needs many to settle.
const COUNTED_FORKS: u32 = 2000;
const TIMED_FORKS: u32 = 200;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    /// At full speed, for the wall clock.
    Time,
    /// With `-icount` and the plugin.
    Count,
    /// The same, and recording each signing of LR.
    Trace,
}

/// A line of a program's report.
struct Reading {
    name: String,
    operations: f64,
    nanoseconds: f64,
}

pub struct Guest {
    console: Console,
    folder: TempDir,
    url: String,
}

impl Guest {
    /// Boots a system with its disk and network, ready to be measured.
    pub fn boot(rig: &Rig, system: &System, cpu: Cpu, mode: Mode) -> Result<Self> {
        let mut machine = rig.machine(system);
        let folder = tempfile::tempdir()?;
        machine.cpu = DEFAULT_CPU.replace("max", cpu.name());
        machine.initrd = Some(rig.file("rootfs"));
        devices::make_demo_disk(&folder.path().join("disk"))?;
        machine.add_disk(&folder.path().join("disk"));
        machine.add(["-netdev", "user,id=net,ipv6=off", "-device"]);
        machine.add([format!("virtio-net-pci,netdev=net,romfile=,{THROUGH_SMMU}")]);
        match system.host {
            Host::Nothing => {}
            Host::Xomvisor | Host::KeyCall => machine.add_smmu(),
            Host::Kvm => kvm::insert_host(rig, &mut machine),
        }
        let mut guest = Self::start(rig, machine, mode, folder)?;
        if system.host == Host::Kvm {
            guest.console.send(kvm::START)?;
            guest.console.await_shell()?;
        }
        guest.run("grep -q /mnt /proc/mounts && cjpeg -quality 90 picture.ppm > picture.jpg")?;
        Ok(guest)
    }

    /// Boots any machine to its shell. Its files go in `folder`.
    pub fn start(rig: &Rig, mut machine: Machine, mode: Mode, folder: TempDir) -> Result<Self> {
        if mode != Mode::Time {
            let mut plugin = option("file=", &rig.plugin);
            plugin.push(option(",out=", folder.path().join("counts")));
            if machine.hypervisor.is_some() {
                plugin.push(format!(",el2={:x}", HYPERVISOR_WINDOW.start));
            }
            if mode == Mode::Trace {
                plugin.push(",trace=on");
            }
            machine.add(["-icount".into(), "shift=0".into(), "-plugin".into(), plugin]);
        }
        let console = Console::spawn(machine.command()?, PATIENCE)?;
        let mut guest = Self { console, folder, url: rig.server.url.clone() };
        guest.console.await_shell()?;
        Ok(guest)
    }

    /// Runs a command that must succeed, and returns its output.
    pub fn run(&mut self, command: &str) -> Result<String> {
        let (output, status) = self.console.shell(command)?;
        ensure!(status == Some(0), "`{command}` failed in the guest:\n{output}");
        Ok(output)
    }

    pub fn snapshots(&self) -> Result<Vec<Snapshot>> {
        counts::read(&self.folder.path().join("counts"))
    }

    /// Each command, and how often to repeat it for a count.
    fn commands(&self, forks: u32) -> [(String, usize); 4] {
        let jpeg = "djpeg -scale 1/2 picture.jpg | cjpeg > /tmp/small.jpg";
        let archive =
            "mkdir /mnt/a && tar -C /mnt/a -xf files.tar && tar -C /mnt -czf /mnt/a.tgz a && sync";
        let check = format!("test $(stat -c %s /tmp/download) = {DOWNLOAD_SIZE}");
        [
            (format!("./latencies {forks}"), REPEATS),
            (format!("./job 'JPEG resize' '{jpeg}'"), REPEATS),
            (format!("./job archive '{archive}' && rm -r /mnt/a /mnt/a.tgz && sync"), 1),
            (
                format!(
                    "./job download 'wget -q -O /tmp/download {}' && {check} && rm /tmp/download",
                    self.url
                ),
                IO_REPEATS,
            ),
        ]
    }

    fn read(&mut self, command: &str) -> Result<Vec<Reading>> {
        let output = self.run(command)?;
        let pattern = Regex::new(r"measured (.+): (\d+) in (\d+) ns")?;
        let mut readings = Vec::new();
        for found in pattern.captures_iter(&output) {
            let (_, [name, operations, time]) = found.extract();
            readings.push(Reading {
                name: name.into(),
                operations: operations.parse()?,
                nanoseconds: time.parse()?,
            });
        }
        Ok(readings)
    }

    /// The counts for one operation, of each thing that a command measures.
    pub fn count(&mut self, command: &str) -> Result<Vec<(String, Counts)>> {
        let before = self.snapshots()?.len();
        let readings = self.read(command)?;
        let mut marks = self.snapshots()?.split_off(before);
        marks.retain(|snapshot| snapshot.event == "mark");
        ensure!(marks.len() == 2 * readings.len(), "the plugin has missed a mark of `{command}`");
        let pairs = readings.into_iter().zip(marks.as_chunks().0);
        let each = pairs.map(|(reading, [start, end])| {
            (reading.name, end.counts.since(&start.counts, reading.operations))
        });
        Ok(each.collect())
    }

    pub fn count_all(&mut self) -> Result<BTreeMap<String, Counts>> {
        let mut all: BTreeMap<_, Vec<_>> = BTreeMap::new();
        for (command, repeats) in self.commands(COUNTED_FORKS) {
            for _ in 0..repeats {
                for (name, counts) in self.count(&command)? {
                    all.entry(name).or_default().push(counts);
                }
            }
        }
        let median = |(name, mut runs): (String, Vec<Counts>)| {
            runs.sort_by(|one, other| one.instructions.total_cmp(&other.instructions));
            (name, runs.swap_remove(runs.len() / 2))
        };
        Ok(all.into_iter().map(median).collect())
    }

    /// The nanoseconds for one operation of each kind.
    pub fn time_all(&mut self) -> Result<Vec<(String, f64)>> {
        let mut readings = Vec::new();
        for (command, _) in self.commands(TIMED_FORKS) {
            readings.extend(self.read(&command)?);
        }
        Ok(readings.into_iter().map(|one| (one.name, one.nanoseconds / one.operations)).collect())
    }
}
