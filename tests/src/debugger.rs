//! What only a debugger can see or do: EL2's registers, and devices that the guest cannot reach.

use std::process::Command;

use regex::Regex;
use xomvisor::qemu::option;

use crate::{Setup, Vm};

impl Setup {
    /// Lets a debugger attach.
    pub fn with_debugger(self) -> Self {
        let mut socket = option("unix:", self.file("gdb"));
        socket.push(",server=on,wait=off");
        self.with(|machine| machine.add(["-gdb".into(), socket]))
    }
}

impl Vm {
    /// Runs commands of GDB's, and returns their output.
    pub fn debug(&self, commands: &[&str]) -> String {
        let mut gdb = Command::new("timeout");
        gdb.args(["100", "gdb-multiarch", "-nx", "-batch", "-ex", "set remotetimeout 60", "-ex"]);
        gdb.arg(format!("target remote {}", self.setup.file("gdb").display()));
        let output =
            gdb.args(commands.iter().flat_map(|command| ["-ex", command])).output().unwrap();
        assert!(output.status.success(), "{output:?}");
        String::from_utf8_lossy(&output.stdout).into_owned()
    }

    /// The value of an expression on each CPU, in no particular order.
    pub fn values_of(&self, expression: &str) -> Vec<u64> {
        let text = self.debug(&[&format!("thread apply all p/x {expression}")]);
        let pattern = Regex::new(r"\$\d+ = 0x(\w+)").unwrap();
        let values: Vec<_> = pattern
            .captures_iter(&text)
            .map(|found| u64::from_str_radix(&found[1], 16).unwrap())
            .collect();
        assert_eq!(values.len(), self.setup.smp as usize, "{text}");
        values
    }

    /// The value of an expression, which must be the same on every CPU.
    pub fn on_every_cpu(&self, expression: &str) -> u64 {
        let values = self.values_of(expression);
        assert!(values.iter().all(|value| *value == values[0]), "{expression}: {values:x?}");
        values[0]
    }
}
