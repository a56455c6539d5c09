//! What the host needs, and installing it.

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};

use super::llvm::{self, Llvm};
use super::{announce, apt, process, qemu};

/// A Debian package, and the program or file that shows it to be there.
#[derive(Clone, Copy, Debug)]
pub struct Need {
    /// Its name in Debian.
    pub package: &'static str,
    /// A program on `PATH`, or an absolute path. For `ld.lld` and `llvm-objcopy`, any version will do.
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

/// The evidence of the packages that make up [`Llvm`].
const SIGNING_LLVM: &str = "Clang 22 or later with its LLD and LLVM tools";

/// To run a guest.
pub const RUN: &[Need] = needs!["qemu-system-arm" => qemu::PROGRAM, "device-tree-compiler" => "fdtoverlay", "e2fsprogs" => "mke2fs"];

/// To compile a device tree.
pub const TREES: &[Need] = needs!["device-tree-compiler" => "fdtoverlay"];

/// To build with GCC, and to build the guest's programs.
pub const CROSS_GCC: &[Need] = needs![
    "gcc" => "gcc",
    "gcc-aarch64-linux-gnu" => "aarch64-linux-gnu-gcc",
    "libc6-dev-arm64-cross" => "/usr/aarch64-linux-gnu/lib/libc.a",
];

/// What a larger configuration than ours builds its host tools with.
pub const LARGE_KERNEL: &[Need] = needs![
    "libssl-dev" => "/usr/include/openssl/ssl.h",
    "libelf-dev" => "/usr/include/libelf.h",
    "python3" => "python3",
];

/// To give a kernel BTF.
pub const BTF: &[Need] = needs![
    "pahole" => "pahole",
    "libelf-dev" => "/usr/include/libelf.h",
    "zlib1g-dev" => "/usr/include/zlib.h",
    "python3" => "python3",
];

/// To link the hypervisor.
pub const LINK: &[Need] = needs!["lld-22" => "ld.lld", "llvm-22" => "llvm-objcopy"];

/// To build a kernel with either compiler.
pub const KERNEL: &[Need] = needs![
    "make" => "make",
    "flex" => "flex",
    "bison" => "bison",
    "bc" => "bc",
    "perl" => "perl",
    "git" => "git",
    "libc6-dev" => "/usr/include/stdio.h",
];

/// To build one with Clang.
pub const CLANG: &[Need] =
    needs!["clang-22" => SIGNING_LLVM, "lld-22" => SIGNING_LLVM, "llvm-22" => SIGNING_LLVM];

/// To install its modules.
pub const MODULES: &[Need] = needs!["kmod" => "depmod"];

/// To make a Debian package of it.
pub const PACKAGE: &[Need] = needs!["dpkg" => "dpkg-deb"];

/// To build one whose listed pointers need accessors.
pub const ACCESSORS: &[Need] = needs!["coccinelle" => "spatch"];

/// To build a kernel without a source tree of one's own.
pub const KERNEL_SOURCE: &[Need] = needs!["linux-source-6.12" => LINUX_TARBALL, "xz-utils" => "xz"];

impl Need {
    /// Whether it is there.
    pub fn is_met(&self) -> bool {
        if self.stand_in().is_some() {
            return true;
        }
        match self.evidence {
            qemu::PROGRAM => qemu::find().is_some(),
            SIGNING_LLVM => Llvm::find().is_some(),
            tool @ ("ld.lld" | "llvm-objcopy") => process::find(&llvm::program(tool)).is_some(),
            path if path.starts_with('/') => Path::new(path).exists(),
            program => process::find(program).is_some(),
        }
    }

    /// The variable by which the user can name a file in its place.
    pub fn variable(&self) -> Option<&'static str> {
        if self.evidence == LINUX_TARBALL { Some("XOMVISOR_LINUX_SOURCE") } else { None }
    }

    /// The file that the user has so named.
    pub fn stand_in(&self) -> Option<PathBuf> {
        process::path_from(self.variable()?)
    }
}

/// Whether the host is Debian 12.
pub fn is_debian_12() -> bool {
    apt::release() == Some("bookworm")
}

/// What to have for a kernel that Clang builds.
#[deprecated = "`CLANG` is all that it takes"]
pub fn for_clang() -> [&'static [Need]; 2] {
    [CLANG, &[]]
}

/// The needs that are not met, each package once.
pub fn missing(groups: &[&[Need]]) -> Vec<Need> {
    let mut missing: Vec<_> = groups.concat().into_iter().filter(|need| !need.is_met()).collect();
    missing.sort_by_key(|need| need.package);
    missing.dedup_by_key(|need| need.package);
    missing
}

/// What to do about them, a line for each thing.
fn advice(missing: &[Need]) -> String {
    let mut things: Vec<_> = missing.iter().map(|need| (need.evidence, need.variable())).collect();
    things.sort_unstable();
    things.dedup();
    let mut text = String::from("install these first:");
    for (evidence, variable) in things {
        let needs = missing.iter().filter(|need| need.evidence == evidence);
        let packages: Vec<_> = needs.map(|need| need.package).collect();
        text += &format!("\n  {evidence} (in Debian: {})", packages.join(" "));
        if let Some(name) = variable {
            text += &format!(", or name your own in {name}");
        }
    }
    text
}

/// On Debian 12 and 13, installs what is missing after saying so. Elsewhere, lists it in an error.
pub fn ensure(groups: &[&[Need]]) -> Result<()> {
    let missing = missing(groups);
    if missing.is_empty() {
        return Ok(());
    }
    ensure!(apt::is_usable(), advice(&missing));
    apt::update();
    let mut packages: Vec<_> = missing.iter().map(|need| need.package).collect();
    // Debian 12's QEMU conflicts with any part of a backported one.
    if packages.contains(&qemu::PACKAGE) && !apt::removals(&[qemu::PACKAGE])?.is_empty() {
        announce("QEMU would displace a package of yours, so it goes into the cache instead");
        qemu::unpack_own()?;
        packages.retain(|package| *package != qemu::PACKAGE);
    }
    if packages.is_empty() { Ok(()) } else { apt::install(&packages) }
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
            "install these first:\n  no-such-program (in Debian: absent)"
        );
    }
}
