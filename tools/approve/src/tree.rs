//! What a kernel's build tree keeps so that modules can be approved for it.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use bytemuck::Pod;
use xomvisor_abi::manifest::{Bytes32, EPOCH_OFFSET, Terms};
use xomvisor_module_linker::approval::digest;
use xomvisor_support::files;

use crate::fit::SIGNED_BRANCHES;
use crate::{Build, Key};

/// The option that names the key's file.
pub const KEY_OPTION: &str = "CONFIG_XOMVISOR_MODULE_KEY";
/// The option that gives the epoch. An approval from an earlier one is void.
pub const EPOCH_OPTION: &str = "CONFIG_XOMVISOR_MODULE_EPOCH";
/// The option for approving no module that has a finding of the audit.
pub const STRICT_OPTION: &str = "CONFIG_XOMVISOR_MODULE_STRICT";
/// The file of Linux's source that names the revision of xomvisor's changes to it.
pub const REVISION_FILE: &str = "arch/arm64/xomvisor/revision";

/// The default for [`KEY_OPTION`], which is the only key that a build makes.
pub const OWN_KEY: &str = "certs/xomvisor-key.pem";
/// The first two fields of the kernel's `Approver`. These files outlast `make clean`, as its headers do.
const APPROVER: &str = "include/generated/xomvisor-approver.bin";
/// The kernel's [`Terms`].
const TERMS: &str = "include/generated/xomvisor-terms.bin";
/// What each module says of its build.
const MODINFO: &str = "include/generated/xomvisor-modinfo.h";

const ONE_KEY_OPTION: &str = "CONFIG_XOMVISOR_ONE_KEY";
/// The options that decide how a module signs, and a word for each. Unless one of these says otherwise,
/// a module binds each return address to the address of its function.
const SCHEME: [(&str, &str); 6] = [
    ("CONFIG_XOMVISOR_MODIFIER_SP", "sp-modifier"),
    ("CONFIG_XOMVISOR_MODIFIER_PARTS", "parts-modifier"),
    ("CONFIG_XOMVISOR_HINT_SPACE", "hint-space"),
    ("CONFIG_XOMVISOR_POINTERS", "pointers"),
    ("CONFIG_XOMVISOR_BRANCHES", SIGNED_BRANCHES),
    (ONE_KEY_OPTION, "one-key"),
];

/// A build tree that has been configured.
pub(crate) struct Tree {
    path: PathBuf,
    options: BTreeMap<String, String>,
}

impl Tree {
    fn open(path: &Path) -> Result<Self> {
        let text = files::read_text(&path.join("include/config/auto.conf"))?;
        let lines = text.lines().filter(|line| line.starts_with("CONFIG_"));
        let options = lines.filter_map(|line| line.split_once('='));
        let options = options.map(|(name, value)| (name.into(), value.into())).collect();
        Ok(Self { path: path.into(), options })
    }

    /// The one at `path`, or at its `build`, if that has been prepared.
    pub fn find(path: &Path) -> Result<Option<Self>> {
        for candidate in [path.to_owned(), path.join("build")] {
            if candidate.join(APPROVER).exists() {
                return Ok(Some(Self::open(&candidate)?));
            }
        }
        Ok(None)
    }

    fn has(&self, option: &str) -> bool {
        self.options.get(option).is_some_and(|value| value == "y")
    }

    pub fn has_one_key(&self) -> bool {
        self.has(ONE_KEY_OPTION)
    }

    pub fn key_file(&self) -> PathBuf {
        let name = self.options.get(KEY_OPTION).filter(|name| !name.is_empty());
        self.path.join(name.map_or(OWN_KEY, String::as_str))
    }

    /// The public key, and what stands for the kernel.
    pub fn approver(&self) -> Result<[Bytes32; 2]> {
        self.read(APPROVER)
    }

    /// Whether its source comes from a release of xomvisor that has [`Terms`] and epochs.
    fn has_terms(&self) -> bool {
        self.options.contains_key(EPOCH_OPTION)
    }

    pub fn terms(&self) -> Result<Option<Terms>> {
        if self.has_terms() { self.read(TERMS).map(Some) } else { Ok(None) }
    }

    fn read<T: Pod>(&self, name: &str) -> Result<T> {
        let value = bytemuck::try_pod_read_unaligned(&files::read(&self.path.join(name))?).ok();
        value.with_context(|| format!("{name} is damaged: build the kernel again"))
    }

    /// What its modules are built with.
    fn build(&self) -> Result<Build> {
        // Kbuild makes this link, unless it builds in the source itself.
        let link = self.path.join("source");
        let source = if link.exists() { &link } else { &self.path };
        let patches = files::read_text(&source.join(REVISION_FILE))
            .context("the source has no revision: prepare it with `xomvisor kernel build`")?;
        let mut words = vec!["returns"];
        words.extend(SCHEME.iter().filter(|(option, _)| self.has(option)).map(|(_, word)| word));
        Ok(Build {
            revision: format!("patches {}, wrapper {}", patches.trim(), xomvisor_cc::revision()),
            scheme: words.join(" "),
        })
    }

    /// A digest of its release, its options, and `revision`. Neither the key nor the epoch is in it.
    fn digest(&self, revision: &str) -> Result<Bytes32> {
        let release = files::read(&self.path.join("include/config/kernel.release"))?;
        let options =
            self.options.iter().filter(|(it, _)| *it != KEY_OPTION && *it != EPOCH_OPTION);
        let mut lines: Vec<_> = options.map(|(name, value)| format!("{name}={value}")).collect();
        lines.sort();
        Ok(digest(&[&release, lines.join("\n").as_bytes(), revision.as_bytes()]))
    }

    /// Writes the terms for the kernel and for its modules, and returns what stands for the kernel.
    fn write_terms(&self) -> Result<Bytes32> {
        let epoch: u32 = self.options[EPOCH_OPTION]
            .parse()
            .with_context(|| format!("{EPOCH_OPTION} must be a number, from 0 up"))?;
        let build = self.build()?;
        let terms = build.to_terms(self.has(STRICT_OPTION))?;
        files::update(&self.path.join(TERMS), bytemuck::bytes_of(&terms))?;
        files::update(&self.path.join(MODINFO), build.to_modinfo().as_bytes())?;
        let mut kernel = self.digest(&build.revision)?;
        kernel[EPOCH_OFFSET..].copy_from_slice(&epoch.to_le_bytes());
        Ok(kernel)
    }
}

/// Makes a configured build tree's key if need be, and writes what its kernel is to say of its modules.
pub fn prepare_tree(tree: &Path) -> Result<()> {
    let tree = Tree::open(tree)?;
    let key_file = tree.key_file();
    if key_file == tree.path.join(OWN_KEY) && !key_file.exists() {
        Key::generate()?.write(&key_file)?;
    }
    let kernel = if tree.has_terms() { tree.write_terms()? } else { tree.digest("")? };
    files::update(&tree.path.join(APPROVER), &[Key::read_public(&key_file)?, kernel].concat())
}
