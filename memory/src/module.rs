//! What is remembered of a module while its code is sealed.

use alloc::vec::Vec;

use xomvisor_abi::manifest::{Area, Place, SEALED_AREAS};

use crate::{Branches, Virtual, VirtualRange};

/// A module, approved or not. One that is only verified has nothing but its text and its branches, and its
/// init text counts as another module.
pub struct Module {
    /// What is sealed of each [`Area`].
    pub areas: [VirtualRange; SEALED_AREAS],
    /// Its `struct kernel_symbol`s.
    pub exports: VirtualRange,
    /// Its exception table.
    pub fixups: VirtualRange,
    /// The places in its code that may change.
    pub branches: Branches,
    /// The [`Self::name`] of each module that it is linked to.
    pub uses: Vec<Virtual>,
    /// The constants that were sealed after its code, and that go with it.
    pub(crate) later_constants: Vec<VirtualRange>,
    /// How many modules are linked to it, or are being linked.
    pub(crate) users: usize,
}

impl Module {
    /// The order in which areas are given back: code goes before the constants that it relies on.
    pub const RELEASE_ORDER: [Area; SEALED_AREAS] =
        [Area::InitText, Area::Text, Area::InitRodata, Area::Rodata];

    /// One with no tables, and no link to another.
    pub fn new(areas: [VirtualRange; SEALED_AREAS], branches: Branches) -> Self {
        Self {
            areas,
            exports: VirtualRange::default(),
            fixups: VirtualRange::default(),
            branches,
            uses: Vec::new(),
            later_constants: Vec::new(),
            users: 0,
        }
    }

    /// What is sealed of one of the first [`SEALED_AREAS`] areas.
    pub fn area(&self, area: Area) -> VirtualRange {
        self.areas[area as usize]
    }

    /// The address of its text, by which the guest names it.
    pub fn name(&self) -> Virtual {
        self.area(Area::Text).start()
    }

    /// The manifest's name for an address, if that is in code of this module's that is still there.
    pub(crate) fn place_in_code(&self, address: Virtual) -> Option<Place> {
        for area in [Area::Text, Area::InitText] {
            let range = self.area(area);
            if range.holds(address) {
                let offset = address.offset_from(range.start()) as u32;
                return Some(Place((area as u32) << Place::OFFSET_BITS | offset));
            }
        }
        None
    }
}
