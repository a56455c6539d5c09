//! The static branches that a module has declared. They are the only places in its code that can change.

use xomvisor_abi::manifest::Place;
use xomvisor_policy::branch::Jump;

use crate::{PagedList, Virtual};

/// A static branch in a module's manifest. The order of the fields is the order in which they are sorted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ApprovedBranch {
    site: u32,
    target: u32,
    settled: Option<bool>,
}

impl ApprovedBranch {
    /// `settled` says whether it is taken, if its key is in the kernel's rodata and so is final.
    pub fn new(site: Place, target: Place, settled: Option<bool>) -> Self {
        Self { site: site.0, target: target.0, settled }
    }
}

/// The static branches of one module, sorted so that a look-up is logarithmic.
pub enum Branches {
    /// Under `modules = "verify"`: a copy of the jump table's entries for this code, each after its
    /// address. The table itself stays writable until the module's init has run.
    Copied(PagedList<(Virtual, Jump)>),
    /// Under `modules = "approved"`: those in the manifest.
    Approved(PagedList<ApprovedBranch>),
}

impl Branches {
    /// The address of the first entry that was copied.
    pub(crate) fn first_entry(&self) -> Option<Virtual> {
        let Self::Copied(entries) = self else { return None };
        if entries.count() == 0 {
            return None;
        }
        let (address, _) = entries.at(0);
        Some(address)
    }

    /// The copy of the entry at `address`.
    pub(crate) fn copy_of(&self, address: Virtual) -> Option<Jump> {
        let Self::Copied(entries) = self else { return None };
        let (_, jump) = entries.find(|(entry, _)| entry.cmp(&address))?;
        Some(jump)
    }

    /// Whether the manifest lets the branch from `site` to `target` be `taken`.
    pub(crate) fn approves(&self, site: Place, target: Place, taken: bool) -> bool {
        let Self::Approved(branches) = self else { return false };
        let has = |settled| {
            let wanted = ApprovedBranch::new(site, target, settled);
            branches.find(|branch| branch.cmp(&wanted)).is_some()
        };
        has(None) || has(Some(taken))
    }
}
