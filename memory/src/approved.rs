//! What is remembered of an approved module, and what may be done with it once it runs.

use alloc::vec::Vec;

use xomvisor_abi::descriptor::Span;
use xomvisor_abi::manifest::{Area, SEALED_AREAS};
use xomvisor_policy::branch::Jump;

use crate::{Error, Hardware, Locked, Map, Region};

/// The size of a `struct exception_table_entry`.
pub(crate) const FIXUP_SIZE: u64 = 12;

/// What the kernel offers its modules. Places are offsets from the start of its Image.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Linkage {
    /// Its `struct kernel_symbol`s.
    pub exports: Span,
    /// Whether their three fields are 32-bit distances, and not addresses.
    pub is_relative: bool,
    /// The bits that say which capabilities the CPUs have.
    pub capabilities: u32,
}

/// A static branch.
pub(crate) struct Branch {
    pub jump: Jump,
    /// Whether it is taken, if its key is in the kernel's rodata and so is final.
    pub settled: Option<bool>,
}

/// An approved module.
pub(crate) struct Approved {
    /// What is sealed of each area.
    pub sealed: [Region; SEALED_AREAS],
    pub exports: Region,
    pub fixups: Region,
    pub branches: Vec<Branch>,
    /// The [`Self::name`] of each module that it is linked to.
    pub uses: Vec<u64>,
}

impl Approved {
    /// The address of its code, by which the guest names it.
    pub fn name(&self) -> u64 {
        self.sealed[Area::Text as usize].start()
    }

    pub fn holds_code(&self, address: u64) -> bool {
        [Area::Text, Area::InitText].iter().any(|area| self.sealed[*area as usize].holds(address))
    }
}

/// Whether `address` starts a whole entry of `table`.
pub(crate) fn is_entry(table: Region, size: u64, address: u64) -> bool {
    Region::new(address, size).is_some_and(|entry| table.contains(entry))
        && (address - table.start()).is_multiple_of(size)
}

impl Locked {
    /// Gives back the whole of the module whose code is at `owner`, or the init code there with its
    /// constants. Returns whether there was either.
    pub(crate) fn release_approved<H: Hardware>(&mut self, map: &mut Map<H>, owner: u64) -> bool {
        use Area::{InitRodata, InitText, Rodata, Text};
        let find = |area: Area| {
            let starts_there = |range: Region| range.start() == owner && range.size() != 0;
            self.approved.iter().position(|module| starts_there(module.sealed[area as usize]))
        };
        // Code goes before the constants that it relies on.
        let (place, areas): (_, &[_]) = match (find(Text), find(InitText)) {
            (Some(place), _) => (place, &[InitText, Text, InitRodata, Rodata]),
            (_, Some(place)) => (place, &[InitText, InitRodata]),
            _ => return false,
        };
        for area in areas {
            let sealed = &mut self.approved[place].sealed[*area as usize];
            let range = core::mem::replace(sealed, sealed.below(sealed.start()));
            self.release(map, range);
        }
        self.approved.retain(|module| module.sealed[Text as usize].size() != 0);
        true
    }

    /// Whether `entry` is in an approved exception table, and is for code that is still there.
    pub(crate) fn is_approved_fixup<H: Hardware>(&self, map: &Map<H>, entry: u64) -> bool {
        let module = self.approved.iter().find(|module| is_entry(module.fixups, FIXUP_SIZE, entry));
        module.zip(self.read_constant(map, entry)).is_some_and(|(module, distance)| {
            module.holds_code(entry.wrapping_add_signed(distance.cast_signed().into()))
        })
    }

    /// The approved branch that a jump table entry names, and the physical address of its site. Linux sorts
    /// the table in writable memory, so the entry only picks one.
    pub(crate) fn approved_jump<H: Hardware>(
        &self,
        map: &Map<H>,
        entry: u64,
        taken: bool,
    ) -> Result<(Jump, u64), Error> {
        let mut words = [0; 2];
        map.copy_in(entry, &mut words).map_err(|_| Error::Jump(entry))?;
        let (jump, _) = Jump::decode(entry, words);
        let module = self.approved.iter().find(|module| module.holds_code(jump.site));
        let module = module.ok_or(Error::NotSealed)?;
        let allows = |branch: &Branch| branch.jump == jump && branch.settled != Some(!taken);
        if !module.holds_code(jump.target) || !module.branches.iter().any(allows) {
            return Err(Error::Jump(entry));
        }
        Ok((jump, self.physical(map, jump.site)?))
    }
}
