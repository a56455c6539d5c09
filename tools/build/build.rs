//! Lists the sources that an installed command needs, for `installation.rs` to embed.

use std::path::{Path, PathBuf};
use std::{env, fs};

/// What builds the hypervisor, a kernel, the demo, and the command for another machine.
const SOURCES: &[&str] = &[
    "Cargo.lock",
    "Cargo.toml",
    "abi/Cargo.toml",
    "abi/src",
    "cli",
    "console/Cargo.toml",
    "console/src",
    "guest-loader/Cargo.toml",
    "guest-loader/src",
    "hypervisor",
    "linker",
    "linux",
    "memory/Cargo.toml",
    "memory/src",
    "module-linker/Cargo.toml",
    "module-linker/src",
    "policy/Cargo.toml",
    "policy/src",
    "qemu",
    "tests/linux",
    "tools",
];

/// The workspace's other members. Cargo needs their manifests to accept the lock file, but not their code.
const OTHER_MEMBERS: &[&str] = &["bench", "bench/plugin", "fuzz", "tests", "tests/guest", "xtask"];

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let root = PathBuf::from(env::var("CARGO_MANIFEST_DIR")?).join("../..").canonicalize()?;
    let manifests = OTHER_MEMBERS.iter().map(|member| format!("{member}/Cargo.toml"));
    let mut list = String::new();
    for source in SOURCES.iter().map(ToString::to_string).chain(manifests) {
        println!("cargo::rerun-if-changed=../../{source}");
        for entry in walkdir::WalkDir::new(root.join(source)).sort_by_file_name() {
            let path = entry?.into_path();
            if path.is_file() {
                list += &format!("({:?}, include_bytes!({path:?})),\n", path.strip_prefix(&root)?);
            }
        }
    }
    list.extend(OTHER_MEMBERS.iter().map(|member| format!("(\"{member}/src/lib.rs\", b\"\"),\n")));
    Ok(fs::write(Path::new(&env::var("OUT_DIR")?).join("sources.rs"), format!("&[{list}]"))?)
}
