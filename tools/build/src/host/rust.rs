//! A Rust toolchain that can build for AArch64, with Linux or without.

use std::env;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;

use super::packages::{self, Need};
use super::process::{self, Run};
use super::{announce, llvm};
use crate::needs;

/// The target of the hypervisor, which must leave the guest's vector registers alone.
pub const TARGET: &str = "aarch64-unknown-none-softfloat";

/// The target of the command in a package of headers.
pub const LINUX_TARGET: &str = "aarch64-unknown-linux-gnu";

/// What Cargo expects between the flags in `CARGO_ENCODED_RUSTFLAGS`.
const FLAG_SEPARATOR: &str = "\x1f";

/// Debian's toolchain, with the source from which it builds `core` for the target.
pub const DEBIAN: &[Need] = needs![
    "cargo-web" => "/usr/share/doc/cargo-web",
    "rustc-web" => "/usr/share/doc/rustc-web",
    "rust-web-src" => "/usr/share/doc/rust-web-src",
];

/// Where the toolchain comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Toolchain {
    /// The `cargo` on `PATH`, which has the target.
    Own,
    /// Debian's, which builds the standard library itself.
    Debian,
}

impl Toolchain {
    /// The toolchain that is ready, if one is.
    pub fn find() -> Option<Self> {
        Self::find_for(TARGET)
    }

    fn find_for(target: &str) -> Option<Self> {
        let libraries =
            Command::new("rustc").args(["--print", "target-libdir", "--target", target]).read();
        if libraries.is_ok_and(|folder| Path::new(folder.trim()).exists()) {
            return Some(Self::Own);
        }
        if packages::missing(&[DEBIAN]).is_empty() { Some(Self::Debian) } else { None }
    }

    /// Finds a toolchain, or gets one: from rustup where it can add the target, else from Debian.
    pub fn ensure() -> Result<Self> {
        Self::ensure_for(TARGET)
    }

    /// The same, for any target.
    pub fn ensure_for(target: &str) -> Result<Self> {
        if let Some(toolchain) = Self::find_for(target) {
            return Ok(toolchain);
        }
        if process::find("rustup").is_some() {
            announce(format!("Running rustup target add {target}"));
            match Command::new("timeout").args(["300", "rustup", "target", "add", target]).read() {
                Ok(_) => return Ok(Self::Own),
                Err(_) => announce("rustup cannot add it, so Debian's toolchain will do"),
            }
        }
        packages::ensure(&[DEBIAN])?;
        Ok(Self::Debian)
    }

    /// `cargo SUBCOMMAND` for one of the bare-metal packages of the workspace at `root`.
    pub fn cargo(self, root: &Path, subcommand: &str, package: &str) -> Command {
        let mut command = self.plain_cargo();
        command.current_dir(root).args([subcommand, "--locked", "--package", package]);
        command.args(["--target", TARGET, "--features", "bare-metal"]);
        command.args(["--profile", "bare-metal", "--target-dir", "target/bare-metal"]);
        command.env("CARGO_TARGET_AARCH64_UNKNOWN_NONE_SOFTFLOAT_LINKER", llvm::program("ld.lld"));
        command.env("CARGO_ENCODED_RUSTFLAGS", rustc_flags().join(FLAG_SEPARATOR));
        // For the `-Z` flags, here and below.
        command.env("RUSTC_BOOTSTRAP", "1");
        if self == Self::Debian {
            command.args(["-Zbuild-std=core,alloc", "-Zbuild-std-features=compiler-builtins-mem"]);
        }
        command
    }

    /// `cargo build` of a release for [`LINUX_TARGET`], which `linker` links.
    pub fn cargo_for_linux(self, root: &Path, linker: &Path) -> Command {
        let mut command = self.plain_cargo();
        command.current_dir(root).args([
            "build",
            "--locked",
            "--release",
            "--target",
            LINUX_TARGET,
        ]);
        command.env("CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_LINKER", linker);
        command.env("CARGO_PROFILE_RELEASE_STRIP", "symbols");
        command.env("CARGO_ENCODED_RUSTFLAGS", remapping_flags().join(FLAG_SEPARATOR));
        if self == Self::Debian {
            command.env("RUSTC_BOOTSTRAP", "1").arg("-Zbuild-std=std,panic_unwind");
        }
        command
    }

    fn plain_cargo(self) -> Command {
        if self == Self::Own {
            return Command::new("cargo");
        }
        let mut path = std::ffi::OsString::from("/usr/bin:");
        path.push(env::var_os("PATH").unwrap_or_default());
        let mut command = Command::new("/usr/bin/cargo");
        command.env("PATH", path).env_remove("CARGO").env_remove("LD_LIBRARY_PATH");
        command
    }
}

/// A binary names source files in its panic messages, and must not depend on where they are.
fn remapping_flags() -> Vec<String> {
    match cargo_home() {
        Some(home) => vec![format!("--remap-path-prefix={}=cargo", home.display())],
        None => Vec::new(),
    }
}

fn rustc_flags() -> Vec<String> {
    let mut flags = remapping_flags();
    // The other back ends of `sha2` use the vector registers.
    flags.push("--cfg=sha2_backend=\"soft\"".into());
    // The linker script tells boot-only functions by their names. So a name must include the function's
    // type arguments, and no function may stand in for a like one that comes from elsewhere.
    flags.push("-Csymbol-mangling-version=v0".into());
    flags.push("-Zmerge-functions=disabled".into());
    flags.push("-Zshare-generics=no".into());
    flags
}

fn cargo_home() -> Option<PathBuf> {
    match env::var_os("CARGO_HOME") {
        Some(home) => Some(home.into()),
        None => Some(env::home_dir()?.join(".cargo")),
    }
}
