//! The stages of a link, in order.

use xomvisor_abi::manifest::Area::{self, InitRodata, InitText, Rodata, Text};

/// How many pages a step protects, verifies or gives back.
pub(crate) const PAGES_AT_ONCE: u64 = 8;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Stage {
    /// The area's pages are pinned and write-protected.
    Protect(Area),
    /// Each import is found among the exports.
    Import,
    /// Each page is compared with its digest in the manifest.
    Compare(Area),
    /// Addresses are written into the pages.
    Patch,
    /// The static branches are put in order, for look-ups.
    SortBranches,
    /// The verifier sees the code as it will run.
    Verify(Area),
    /// The kernel signs each static pointer.
    Sign,
    /// What EL2 has written reaches memory, for a CPU that reads without its caches.
    Settle(Area),
    /// The pages become executable.
    Execute(Area),
}

impl Stage {
    /// Nothing is signed until all is approved. Once a page can execute, only the closing of modules stops
    /// a link.
    pub const ALL: &[Self] = &[
        Self::Protect(Text),
        Self::Protect(Rodata),
        Self::Protect(InitText),
        Self::Protect(InitRodata),
        Self::Import,
        Self::Compare(Text),
        Self::Compare(Rodata),
        Self::Compare(InitText),
        Self::Compare(InitRodata),
        Self::Patch,
        Self::SortBranches,
        Self::Verify(Text),
        Self::Verify(InitText),
        Self::Sign,
        Self::Settle(Text),
        Self::Settle(Rodata),
        Self::Settle(InitText),
        Self::Settle(InitRodata),
        Self::Execute(Text),
        Self::Execute(InitText),
    ];

    /// How many of its items make one step, which costs about as much as hashing a page.
    pub fn items_at_once(self) -> u64 {
        match self {
            Self::Compare(_) | Self::Sign => 1,
            Self::Protect(_) | Self::Verify(_) | Self::Settle(_) | Self::Execute(_) => {
                PAGES_AT_ONCE
            }
            Self::Import => 16,
            Self::Patch | Self::SortBranches => 128,
        }
    }
}
