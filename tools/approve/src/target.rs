//! The kernel that a module is approved for, and what a build tree keeps to that end.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use xomvisor_abi::manifest::Bytes32;
use xomvisor_guest_loader::approval;
use xomvisor_guest_loader::image::Image;
use xomvisor_memory::approval::digest;
use xomvisor_support::{files, kernel_file};

use crate::Key;

/// The option that names the key's file.
pub const KEY_OPTION: &str = "CONFIG_XOMVISOR_MODULE_KEY";
/// Its default, which is the only key that a build makes.
const OWN_KEY: &str = "certs/xomvisor-key.pem";
/// The first two fields of the kernel's `Approver`. They outlast `make clean`, as its headers do.
const APPROVER: &str = "include/generated/xomvisor-approver.bin";

/// A kernel that modules can be approved for.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Target {
    /// What stands for its release and configuration.
    pub kernel: Bytes32,
    /// The public key that it trusts.
    pub key: Bytes32,
    /// The file that its build tree has that key from, if it was given by its tree.
    pub key_file: Option<PathBuf>,
}

impl Target {
    /// Reads a kernel in any form, a build tree, or a folder whose `build` is one.
    pub fn open(path: &Path) -> Result<Self> {
        let target = if path.is_dir() {
            let tree = [path.to_owned(), path.join("build")]
                .into_iter()
                .find(|it| it.join(APPROVER).exists());
            tree.map(|tree| Self::of_tree(&tree)).transpose()?
        } else {
            Self::of_image(&kernel_file::load(path)?)?
        };
        target.with_context(|| {
            format!("{} is not a kernel that approves modules: pass one from this xomvisor, or its build tree", path.display())
        })
    }

    /// `None` if the Image says nothing of its modules.
    pub fn of_image(image: &[u8]) -> Result<Option<Self>> {
        let parts = Image::parse(image)?.descriptor;
        let approver = parts.map(|parts| approval::read(image, &parts)).transpose()?.flatten();
        Ok(approver.map(|(it, _)| Self { kernel: it.kernel, key: it.key, key_file: None }))
    }

    fn of_tree(tree: &Path) -> Result<Self> {
        let fields = bytemuck::try_pod_read_unaligned(&files::read(&tree.join(APPROVER))?).ok();
        let [key, kernel] =
            fields.with_context(|| format!("{APPROVER} is damaged: build the kernel again"))?;
        Ok(Self { kernel, key, key_file: Some(tree.join(options(tree)?.0)) })
    }
}

/// The name of a tree's key file, and all its other options, in order.
fn options(tree: &Path) -> Result<(String, Vec<String>)> {
    let text = files::read_text(&tree.join("include/config/auto.conf"))?;
    let key_file = |line: &str| Some(line.strip_prefix(KEY_OPTION)?.strip_prefix('=')?.to_owned());
    let is_other = |line: &&str| line.starts_with("CONFIG_") && key_file(line).is_none();
    let mut others: Vec<_> = text.lines().filter(is_other).map(Into::into).collect();
    others.sort();
    Ok((
        text.lines().find_map(key_file).filter(|name| !name.is_empty()).unwrap_or(OWN_KEY.into()),
        others,
    ))
}

/// Makes a configured build tree's key if need be, and writes what its kernel is to say of its modules.
pub fn prepare_tree(tree: &Path) -> Result<()> {
    let (name, options) = options(tree)?;
    let key_file = tree.join(&name);
    if name == OWN_KEY && !key_file.exists() {
        Key::generate()?.write(&key_file)?;
    }
    let release = files::read(&tree.join("include/config/kernel.release"))?;
    let kernel = digest(&[&release, options.join("\n").as_bytes()]);
    files::update(&tree.join(APPROVER), &[Key::read_public(&key_file)?, kernel].concat())
}
