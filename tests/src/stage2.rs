//! The live stage-2 tables, read from outside the machine and by the architecture's rules alone.

use std::ops::Range;
use std::process::Command;

use regex::Regex;
use xomvisor::qemu::option;
use xomvisor_abi::MAX_HYPERVISOR_SIZE;
use xomvisor_memory::ADDRESS;

use crate::{Setup, Vm};

/// One page or block.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mapping {
    /// The guest's physical addresses.
    pub range: Range<u64>,
    /// What they become.
    pub output: u64,
    /// S2AP's first bit.
    pub readable: bool,
    /// Its second.
    pub writable: bool,
    /// Whether EL0 and EL1 may execute it.
    pub executable: [bool; 2],
}

/// All that a walk finds.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Stage2 {
    /// In order of address.
    pub mappings: Vec<Mapping>,
    /// The address of each table.
    pub tables: Vec<u64>,
}

impl Setup {
    /// Lets [`Stage2::read`] ask a debugger for EL2's registers.
    pub fn with_debugger(self) -> Self {
        let mut socket = option("unix:", self.file("gdb"));
        socket.push(",server=on,wait=off");
        self.with(|machine| machine.add(["-gdb".into(), socket]))
    }
}

/// The value of an expression, which must be the same on every CPU.
fn on_every_cpu(vm: &Vm, expression: &str) -> u64 {
    let mut gdb = Command::new("timeout");
    gdb.args(["100", "gdb-multiarch", "-nx", "-batch", "-ex", "set remotetimeout 60", "-ex"]);
    gdb.arg(format!("target remote {}", vm.setup.file("gdb").display()));
    let output = gdb.args(["-ex", &format!("thread apply all p/x {expression}")]).output().unwrap();
    let text = String::from_utf8_lossy(&output.stdout);
    let pattern = Regex::new(r"\$\d+ = 0x(\w+)").unwrap();
    let values: Vec<_> = pattern
        .captures_iter(&text)
        .map(|found| u64::from_str_radix(&found[1], 16).unwrap())
        .collect();
    assert!(
        values.len() == vm.setup.smp as usize && values.iter().all(|value| *value == values[0]),
        "{output:?}"
    );
    values[0]
}

impl Stage2 {
    /// Walks them, while every CPU is on and none is in the hypervisor.
    pub fn read(vm: &Vm) -> Self {
        // The root's address leaves room for HCR_EL2.VM, and for VTCR_EL2's SL0 and T0SZ.
        let packed = on_every_cpu(vm, "$VTTBR_EL2 | ($HCR_EL2 & 1) << 8 | $VTCR_EL2 & 0xff");
        assert_ne!(packed & 1 << 8, 0, "stage 2 is off");
        let (level, bits) = (2 - (packed >> 6 & 3), 64 - (packed & 63));
        let start = vm.summary_address("kept from the guest at");
        let memory = vm.read_physical(start, MAX_HYPERVISOR_SIZE);
        let read = |address: u64| {
            let word = address
                .checked_sub(start)
                .and_then(|offset| memory.as_chunks().0.get(offset as usize / 8));
            u64::from_le_bytes(*word.expect("a table is outside the hypervisor"))
        };
        let mut found = Self::default();
        found.walk(&read, packed & ADDRESS, level, 0..1 << bits);
        found
    }

    fn walk(&mut self, read: &dyn Fn(u64) -> u64, table: u64, level: u64, covered: Range<u64>) {
        self.tables.push(table);
        let size = 1 << (39 - 9 * level);
        for (entry, start) in (table..).step_by(8).zip(covered.step_by(size as usize)) {
            let descriptor = read(entry);
            match (descriptor & 3, level) {
                (0b11, 0..=2) => {
                    self.walk(read, descriptor & ADDRESS, level + 1, start..start + size)
                }
                (0b11, 3) | (0b01, 1 | 2) => self.mappings.push(Mapping {
                    range: start..start + size,
                    output: descriptor & ADDRESS,
                    readable: descriptor >> 6 & 1 != 0,
                    writable: descriptor >> 7 & 1 != 0,
                    executable: [[true, true], [true, false], [false, false], [false, true]]
                        [(descriptor >> 53 & 3) as usize],
                }),
                _ => assert_eq!(descriptor, 0, "at {entry:#x}"),
            }
        }
    }

    /// The mapping of an address.
    pub fn at(&self, address: u64) -> Option<&Mapping> {
        self.mappings.iter().find(|mapping| mapping.range.contains(&address))
    }
}
