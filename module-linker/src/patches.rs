//! Writing addresses into a module's protected pages, and collecting its static branches.

use xomvisor_abi::call::Cause;
use xomvisor_abi::manifest::{Area, Kind, MAX_JUMPS, Patch, Place, When};
use xomvisor_memory::{ApprovedBranch, Branches, Hardware, Virtual};
use xomvisor_policy::branch::{Jump, KEY_FLAGS};

use crate::Error;
use crate::context::Context;
use crate::heap_sort::HeapSort;
use crate::relocation::{self, Field};
use crate::symbols::Symbols;

/// Among a key's flags: the branch is taken while the key is off.
const TAKEN_WHILE_OFF: u64 = 1;

/// Carries out a manifest's patches.
#[derive(Default)]
pub(crate) struct Patcher {
    branches: HeapSort<ApprovedBranch>,
}

impl Patcher {
    pub fn apply<H: Hardware>(
        &mut self,
        cx: &Context<H>,
        symbols: &Symbols,
        patch: Patch,
    ) -> Result<(), Error> {
        if !condition_holds(cx, symbols, patch.when)? {
            return Ok(());
        }
        let place = symbols.sealed_words(patch.place, 1)?;
        let value = symbols.value(patch)?;
        let field = Field::from_detail(patch.detail);
        match Kind::from_number(patch.kind) {
            Some(Kind::Absolute) => cx.edit(place, |word| field.insert(word, value)),
            Some(Kind::Relative) => {
                cx.edit(place, |word| field.insert(word, value.wrapping_sub(place.0)))
            }
            Some(Kind::Page) => cx.edit(place, |word| relocation::adrp(word, place.0, value)),
            Some(Kind::Call) => link_call(cx, symbols, place, Virtual(value), Place(patch.detail)),
            Some(Kind::Jump) => {
                self.add_branch(cx, symbols, patch.place, Place(patch.detail), Virtual(value))
            }
            _ => Err(Cause::Damaged.into()),
        }
    }

    pub fn branch_count(&self) -> usize {
        self.branches.count()
    }

    /// Puts one more of the static branches in order, once all patches are done.
    pub fn sort_one_branch(&mut self) {
        self.branches.place_one();
    }

    /// The branches that have been sorted.
    pub fn into_branches(self) -> Branches {
        Branches::Approved(self.branches.into_list())
    }

    /// `key` is the address of the branch's static key, with Linux's flags in its low bits.
    fn add_branch<H: Hardware>(
        &mut self,
        cx: &Context<H>,
        symbols: &Symbols,
        site: Place,
        target: Place,
        key: Virtual,
    ) -> Result<(), Error> {
        let site_address = symbols.sealed_words(site, 1)?;
        let jump = Jump { site: site_address.0, target: symbols.sealed_words(target, 1)?.0 };
        if self.branch_count() == MAX_JUMPS {
            return Err(Cause::Oversized.into());
        }
        let mut settled = None;
        if cx.code.registry.kernel().in_rodata(key).is_some() {
            // A key starts with its count.
            let is_on = cx.constant(Virtual(key.0 & !KEY_FLAGS))? != 0;
            let taken = if key.0 & TAKEN_WHILE_OFF != 0 { !is_on } else { is_on };
            cx.edit(site_address, |word| jump.rewrite(word, taken))?;
            settled = Some(taken);
        }
        Ok(self.branches.add(ApprovedBranch::new(site, target, settled))?)
    }
}

/// `when` is a [`When`], or [`When::Capability`] plus the number of one of the CPUs' capabilities.
fn condition_holds<H: Hardware>(
    cx: &Context<H>,
    symbols: &Symbols,
    when: u8,
) -> Result<bool, Error> {
    if when == When::Always as u8 {
        return Ok(true);
    }
    if when < When::Capability as u8 {
        let is_init_first = symbols.start_of(Area::InitText) < symbols.start_of(Area::Text);
        return Ok(if when == When::InitFirst as u8 { is_init_first } else { !is_init_first });
    }
    let capability = when - When::Capability as u8;
    let bitmap = cx.code.registry.kernel().header + u64::from(cx.linkage.capabilities);
    let word = cx.constant(bitmap + u64::from(capability / 8))?;
    Ok(word >> (capability % 32) & 1 != 0)
}

/// Points the B or BL at `place` at `target`, by way of a veneer if that is too far.
fn link_call<H: Hardware>(
    cx: &Context<H>,
    symbols: &Symbols,
    place: Virtual,
    target: Virtual,
    veneer: Place,
) -> Result<(), Error> {
    let is_in_reach = Field::BRANCH.insert(0, target.offset_from(place)).is_some();
    let first_hop = if is_in_reach { target } else { write_veneer(cx, symbols, veneer, target)? };
    cx.edit(place, |word| Field::BRANCH.insert(word, first_hop.offset_from(place)))
}

/// Returns the veneer's address.
fn write_veneer<H: Hardware>(
    cx: &Context<H>,
    symbols: &Symbols,
    veneer: Place,
    target: Virtual,
) -> Result<Virtual, Error> {
    let start = symbols.sealed_words(veneer, relocation::VENEER_WORDS as u32)?;
    let words = match relocation::veneer(start.0, target.0) {
        Some(words) => words,
        // A weak function that is missing gets a veneer of zeros, which are undefined instructions.
        None if target == Virtual(0) => [0; relocation::VENEER_WORDS],
        None => return Err(Cause::Reach.into()),
    };
    for (index, word) in words.into_iter().enumerate() {
        cx.code.pages.write_constant(start + 4 * index as u64, word)?;
    }
    Ok(start)
}
