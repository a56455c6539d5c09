//! The kernel that a module is approved for.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use xomvisor_abi::descriptor::FLAG_ONE_KEY;
use xomvisor_abi::manifest::Bytes32;
use xomvisor_guest_loader::image::Image;
use xomvisor_guest_loader::module_trust;
use xomvisor_support::kernel_file;

use crate::Demands;
use crate::tree::Tree;

/// A kernel that modules can be approved for.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Target {
    /// What stands for its release and configuration, the revision of xomvisor that built it, and its epoch.
    pub kernel: Bytes32,
    /// The public key that it trusts.
    pub key: Bytes32,
    /// The file that its build tree has that key from, if it was given by its tree.
    pub key_file: Option<PathBuf>,
}

impl Target {
    /// Reads a kernel in any form, a build tree, or a folder whose `build` is one.
    pub fn open(path: &Path) -> Result<Self> {
        Self::open_with_demands(path).map(|(target, _)| target)
    }

    /// The same, with what it asks of a module.
    pub fn open_with_demands(path: &Path) -> Result<(Self, Demands)> {
        let found = if path.is_dir() {
            match Tree::find(path)? {
                Some(tree) => Some(Self::of_tree(&tree)?),
                None => None,
            }
        } else {
            Self::read_image(&kernel_file::load(path)?)?
        };
        found.with_context(|| {
            format!("{} is not a kernel that approves modules: pass one from this xomvisor, or its build tree", path.display())
        })
    }

    /// `None` if the Image says nothing of its modules.
    pub fn of_image(image: &[u8]) -> Result<Option<Self>> {
        Ok(Self::read_image(image)?.map(|(target, _)| target))
    }

    fn read_image(image: &[u8]) -> Result<Option<(Self, Demands)>> {
        let Some(parts) = Image::parse(image)?.descriptor else { return Ok(None) };
        let Some((approver, _)) = module_trust::read(image, &parts)? else { return Ok(None) };
        let demands =
            Demands::new(parts.flags & FLAG_ONE_KEY != 0, module_trust::terms(image, &parts)?)?;
        Ok(Some((Self { kernel: approver.kernel, key: approver.key, key_file: None }, demands)))
    }

    fn of_tree(tree: &Tree) -> Result<(Self, Demands)> {
        let [key, kernel] = tree.approver()?;
        let demands = Demands::new(tree.has_one_key(), tree.terms()?)?;
        Ok((Self { kernel, key, key_file: Some(tree.key_file()) }, demands))
    }
}
