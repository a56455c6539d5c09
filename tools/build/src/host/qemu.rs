//! The host's QEMU, and others that run from the cache with their own release's libraries.

use std::fs::Permissions;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;

use anyhow::{Context, Result};

use super::archives::{self, Archive};
use super::{apt, cache, files, process};

/// The emulator.
pub const PROGRAM: &str = "qemu-system-aarch64";
/// Debian's package of it.
pub const PACKAGE: &str = "qemu-system-arm";

/// The cache entry of [`unpack_own`].
const OWN: &str = "own-qemu";

const SCRIPT: &str = r#"#!/bin/sh
root=${0%/*/*}
for loader in "$root"/usr/lib/*/ld-linux-*.so.? "$root"/lib/*/ld-linux-*.so.?; do
    [ -e "$loader" ] && break
done
triplet=${loader%/*}
triplet=${triplet##*/}
export QEMU_MODULE_DIR="$root/usr/lib/$triplet/qemu"
exec "$loader" --library-path "$root/usr/lib/$triplet:$root/lib/$triplet" \
    "$root/usr/bin/qemu-system-aarch64" -L "$root/usr/share/qemu" -L "$root/usr/lib/ipxe/qemu" "$@"
"#;

/// The one on `PATH`, or else the one that [`unpack_own`] has left.
pub fn find() -> Option<PathBuf> {
    if let Some(installed) = process::find(PROGRAM) {
        return Some(installed);
    }
    let script = script_in(cache::folder().ok()?.join("debian").join(OWN).join("root"));
    if script.exists() { Some(script) } else { None }
}

/// The QEMU of the host's release, for a host on which it cannot be installed.
pub fn unpack_own() -> Result<PathBuf> {
    unpack(Archive::Own, OWN)
}

/// QEMU 10, which has FEAT_FGT, FEAT_FPAC and registers for plugins. It is Debian 13's own.
pub fn backported() -> Result<PathBuf> {
    match apt::release() {
        Some("bookworm") => unpack(Archive::Backports, "backported-qemu"),
        _ => find().context("there is no QEMU"),
    }
}

/// The QEMU of Debian 13's backports.
pub fn newest() -> Result<PathBuf> {
    unpack(Archive::Newest, "newest-qemu")
}

fn unpack(archive: Archive, name: &str) -> Result<PathBuf> {
    let script = script_in(archives::with_dependencies(archive, name, &[PACKAGE])?);
    files::update(&script, SCRIPT.as_bytes())?;
    std::fs::set_permissions(&script, Permissions::from_mode(0o755))?;
    Ok(script)
}

/// The script that starts an unpacked QEMU. It is alone in its folder, so that the folder can go on `PATH`.
fn script_in(root: PathBuf) -> PathBuf {
    root.join("launcher").join(PROGRAM)
}
