//! Approving a module: working out on the host all that it takes to link it, and signing that.
//!
//! `xomvisor_abi::manifest` defines the format, and `docs/modules.md` is the manual.

mod alternatives;
mod contents;
mod fit;
mod key;
mod layout;
mod linker;
mod manifest;
mod module;
mod relocations;
mod section;
mod signer;
mod tables;
mod target;
mod tree;
mod verdict;

use anyhow::Result;
use xomvisor_abi::manifest::Bytes32;

pub use fit::{Build, Demands};
pub use key::Key;
pub use manifest::{Manifest, assemble};
pub use module::is_module;
pub use section::{attach, has_linux_signature, stored};
pub use signer::Signer;
pub use target::Target;
pub use tree::{EPOCH_OPTION, KEY_OPTION, OWN_KEY, REVISION_FILE, STRICT_OPTION, prepare_tree};
pub use verdict::{Refusal, judge};

/// What decides the manifest of a module. A build tree keeps a copy of the command until this changes.
pub const SOURCES: [&str; 9] = [
    include_str!("alternatives.rs"),
    include_str!("contents.rs"),
    include_str!("layout.rs"),
    include_str!("linker.rs"),
    include_str!("manifest.rs"),
    include_str!("module.rs"),
    include_str!("relocations.rs"),
    include_str!("section.rs"),
    include_str!("tables.rs"),
];

/// The same, for what decides whether a module fits a kernel.
pub const FIT_SOURCES: &[&str] = &[
    include_str!("fit.rs"),
    include_str!("signer.rs"),
    include_str!("target.rs"),
    include_str!("tree.rs"),
];

/// The module in `file`, approved by `key` for the kernel that `kernel` stands for. Whether it was built
/// for that kernel is for [`Demands::check`] to say.
pub fn approve(file: &[u8], key: &Key, kernel: Bytes32) -> Result<Vec<u8>> {
    attach(file, &Manifest::of(file)?.sign(key, kernel))
}

/// The same, by a key that may be held elsewhere.
pub fn approve_by(file: &[u8], signer: &Signer, kernel: Bytes32) -> Result<Vec<u8>> {
    attach(file, &Manifest::of(file)?.sign_by(signer, kernel)?)
}

/// Bytes as a device tree's source has them, without the brackets.
pub fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}
