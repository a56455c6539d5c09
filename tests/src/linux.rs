//! Linux at its shell.

use std::ops::{Deref, DerefMut};
use std::time::Duration;

use regex::Regex;
use xomvisor::qemu::console::Console;

use crate::{Setup, Vm};

/// [`Console::shell`], without the remark that the kernel makes at any moment when the host is busy.
#[track_caller]
pub fn shell(console: &mut Console, command: &str) -> (String, Option<i32>) {
    let (output, status) = console.shell(command).unwrap();
    let remark = Regex::new(r"(\[ *[0-9.]+\] )?hrtimer: interrupt took .*\n").unwrap();
    (remark.replace(&output, "").into_owned(), status)
}

/// A Linux guest that has booted.
pub struct Linux(Vm);

impl Linux {
    /// Boots to the shell.
    #[track_caller]
    pub fn boot(setup: Setup) -> Self {
        Self::attach(Vm::start(setup))
    }

    /// Waits for the shell of a machine that is booting.
    #[track_caller]
    pub fn attach(mut vm: Vm) -> Self {
        vm.console().await_shell().unwrap();
        Self(vm)
    }

    /// Waits for the shell of a Debian that is booting, and for systemd to have started every unit.
    #[track_caller]
    pub fn log_in(vm: Vm) -> Self {
        let mut linux = Self::log_in_however_it_is(vm);
        assert_eq!(linux.run("systemctl is-system-running || systemctl --failed | cat"), "running");
        linux
    }

    /// The same, though some units may have failed.
    #[track_caller]
    pub fn log_in_however_it_is(mut vm: Vm) -> Self {
        vm.console().patience = Duration::from_secs(600);
        vm.expect("root@xomvisor:~# ");
        vm.send(r"systemctl is-system-running --wait; dmesg -n 1; PS1='\n# '");
        Self::attach(vm)
    }

    /// The same, for the next kernel that this machine starts.
    #[track_caller]
    pub fn log_in_again(self) -> Self {
        Self::log_in_however_it_is(self.0)
    }

    /// Runs a command. Returns what the console showed and the status, or `None` if the machine stopped.
    #[track_caller]
    pub fn attempt(&mut self, command: &str) -> (String, Option<i32>) {
        shell(self.console(), command)
    }

    /// Runs a command that must succeed, and returns what the console showed.
    #[track_caller]
    pub fn run(&mut self, command: &str) -> String {
        let (output, status) = self.attempt(command);
        assert_eq!(status, Some(0), "{command}\n{output}");
        output.trim().to_owned()
    }

    /// A number from `/sys/kernel/xomvisor/`.
    #[track_caller]
    pub fn status(&mut self, file: &str) -> u64 {
        self.run(&format!("cat /sys/kernel/xomvisor/{file}")).parse().unwrap()
    }

    /// The address of a kernel symbol.
    #[track_caller]
    pub fn symbol(&mut self, name: &str) -> u64 {
        u64::from_str_radix(&self.run(&format!("grep -m1 -w {name} /proc/kallsyms"))[..16], 16)
            .unwrap()
    }

    /// Runs one of LKDTM's crash tests in a process of its own, once its module is loaded.
    #[track_caller]
    pub fn lkdtm(&mut self, test: &str) -> (String, Option<i32>) {
        self.run("[ -d /sys/module/lkdtm ] || insmod /root/lkdtm.ko");
        self.attempt(&format!("sh -c 'echo {test} > /sys/kernel/debug/provoke-crash/DIRECT'"))
    }

    /// Asserts that neither the hypervisor nor the kernel has had anything to complain of.
    #[track_caller]
    pub fn assert_clean(&mut self) {
        let counts = [self.status("violations"), self.status("auth_failures")];
        let report = "dmesg | grep -m5 -B3 -A40 -E 'violation|xomvisor: failed'; true";
        assert_eq!(counts, [0, 0], "violations and failures:\n{}", self.run(report));
        let taint = self.run("echo $(($(cat /proc/sys/kernel/tainted) & 0x280))");
        let report = "dmesg | grep -m1 -A40 -E 'WARNING:|Internal error'; true";
        assert_eq!(taint, "0", "an oops or a warning:\n{}", self.run(report));
    }
}

impl Deref for Linux {
    type Target = Vm;

    fn deref(&self) -> &Vm {
        &self.0
    }
}

impl DerefMut for Linux {
    fn deref_mut(&mut self) -> &mut Vm {
        &mut self.0
    }
}
