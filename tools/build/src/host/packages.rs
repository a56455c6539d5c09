//! What the host needs, and installing it.

use std::path::Path;
use std::process::Command;

use anyhow::{Result, bail};

use super::announce;
use super::process::{self, Run};

/// A Debian package, and the program or file that shows it to be there.
#[derive(Clone, Copy, Debug)]
pub struct Need {
    /// Its name in Debian 12.
    pub package: &'static str,
    /// A program on `PATH`, or an absolute path.
    pub evidence: &'static str,
}

/// Writes a list of [`Need`]s as `"package" => "evidence"`.
#[macro_export]
macro_rules! needs {
    ($($package:literal => $evidence:expr),* $(,)?) => {
        &[$($crate::host::packages::Need { package: $package, evidence: $evidence }),*]
    };
}

/// Where Debian's package puts the kernel's source.
pub const LINUX_TARBALL: &str = "/usr/src/linux-source-6.12.tar.xz";

/// To run a guest.
pub const RUN: &[Need] = needs!["qemu-system-arm" => "qemu-system-aarch64", "device-tree-compiler" => "fdtoverlay", "e2fsprogs" => "mke2fs"];

/// To compile a device tree.
pub const TREES: &[Need] = needs!["device-tree-compiler" => "fdtoverlay"];

/// To build with GCC, and to build the guest's programs.
pub const CROSS_GCC: &[Need] = needs![
    "gcc-aarch64-linux-gnu" => "aarch64-linux-gnu-gcc",
    "libc6-dev-arm64-cross" => "/usr/aarch64-linux-gnu/lib/libc.a",
];

/// What a larger configuration than ours builds its host tools with.
pub const LARGE_KERNEL: &[Need] = needs![
    "libssl-dev" => "/usr/include/openssl/ssl.h",
    "libelf-dev" => "/usr/include/libelf.h",
    "python3" => "python3",
];

/// To link the hypervisor.
pub const LINK: &[Need] = needs!["lld-19" => "ld.lld-19", "llvm-19" => "llvm-objcopy-19"];

/// To build a kernel. A module's `make` may name LLVM 19, whichever built the kernel.
pub const KERNEL: &[Need] = needs![
    "clang-19" => "clang-19",
    "lld-19" => "ld.lld-19",
    "llvm-19" => "llvm-objcopy-19",
    "make" => "make",
    "flex" => "flex",
    "bison" => "bison",
    "bc" => "bc",
    "perl" => "perl",
    "patch" => "patch",
    "libc6-dev" => "/usr/include/stdio.h",
];

/// To build one with Clang.
pub const CLANG: &[Need] =
    needs!["clang-22" => "clang-22", "lld-22" => "ld.lld-22", "llvm-22" => "llvm-objcopy-22"];

/// To build one whose listed pointers need accessors.
pub const ACCESSORS: &[Need] = needs!["coccinelle" => "spatch"];

/// To build a kernel without a source tree of one's own.
pub const KERNEL_SOURCE: &[Need] = needs!["linux-source-6.12" => LINUX_TARBALL, "xz-utils" => "xz"];

impl Need {
    /// Whether it is there.
    pub fn is_met(&self) -> bool {
        if self.evidence.starts_with('/') {
            Path::new(self.evidence).exists()
        } else {
            process::find(self.evidence).is_some()
        }
    }
}

/// Whether the host is Debian 12, the one system on which we install things.
pub fn is_debian_12() -> bool {
    let release = std::fs::read_to_string("/etc/os-release").unwrap_or_default();
    ["ID=debian", "VERSION_ID=\"12\""]
        .iter()
        .all(|wanted| release.lines().any(|line| line == *wanted))
}

/// The needs that are not met, each package once.
pub fn missing(groups: &[&[Need]]) -> Vec<Need> {
    let mut missing: Vec<_> = groups.concat().into_iter().filter(|need| !need.is_met()).collect();
    missing.sort_by_key(|need| need.package);
    missing.dedup_by_key(|need| need.package);
    missing
}

fn advice(missing: &[Need]) -> String {
    let lines: Vec<_> = missing
        .iter()
        .map(|need| format!("  {} (in Debian 12: {})", need.evidence, need.package))
        .collect();
    format!("install these first:\n{}", lines.join("\n"))
}

/// On Debian 12, installs what is missing after saying so. Elsewhere, lists it in an error.
pub fn ensure(groups: &[&[Need]]) -> Result<()> {
    let missing = missing(groups);
    if missing.is_empty() {
        return Ok(());
    }
    let sudo = !process::is_root();
    if !is_debian_12() || sudo && process::find("sudo").is_none() {
        bail!(advice(&missing));
    }
    let packages: Vec<_> = missing.iter().map(|need| need.package).collect();
    announce(format!(
        "Installing with {}apt-get: {}",
        if sudo { "sudo " } else { "" },
        packages.join(" ")
    ));
    let apt_get = || {
        let mut command = Command::new(if sudo { "sudo" } else { "env" });
        command
            .args(["DEBIAN_FRONTEND=noninteractive", "apt-get", "--quiet", "--yes"])
            .stdout(std::io::stderr());
        command
    };
    // One unreachable source of the user's should not stop us, and the install says if it does.
    if let Err(error) = apt_get().arg("update").run() {
        super::remark(format_args!("warning: {error}"));
    }
    apt_get().args(["install", "--no-install-recommends"]).args(&packages).run()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_is_absent_is_listed_with_its_package() {
        let group: &[Need] =
            needs!["dash" => "sh", "absent" => "no-such-program", "base-files" => "/etc"];
        assert_eq!(
            advice(&missing(&[group, group])),
            "install these first:\n  no-such-program (in Debian 12: absent)"
        );
    }
}
