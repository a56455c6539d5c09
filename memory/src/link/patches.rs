//! Writing addresses into a module's sealed pages.

use xomvisor_abi::call::Cause;
use xomvisor_abi::manifest::{Area, Kind, MAX_JUMPS, Patch, Place, SEALED_AREAS, When};
use xomvisor_policy::branch::{Jump, KEY_FLAGS};
use xomvisor_policy::patch::{self, Field};

use super::{Context, Link};
use crate::approved::Branch;
use crate::{Error, Hardware};

impl Link {
    /// Carries out the body's next patch.
    pub(super) fn patch<H: Hardware>(&mut self, cx: &Context<H>) -> Result<(), Error> {
        let patch: Patch = self.body.read(cx.map)?;
        if !self.applies(cx, patch.when)? {
            return Ok(());
        }
        let (place, value) = (self.sealed_words(patch.place, 1)?, self.value(patch)?);
        let (field, distance) = (Field::from_detail(patch.detail), value.wrapping_sub(place));
        match Kind::from_number(patch.kind) {
            Some(Kind::Absolute) => cx.edit(place, |word| field.insert(word, value)),
            Some(Kind::Relative) => cx.edit(place, |word| field.insert(word, distance)),
            Some(Kind::Page) => cx.edit(place, |word| patch::adrp(word, place, value)),
            Some(Kind::Call) => self.call(cx, place, value, Place(patch.detail)),
            Some(Kind::Jump) => self.add_branch(cx, place, value, Place(patch.detail)),
            _ => Err(Cause::Damaged.into()),
        }
    }

    /// A patch's symbol plus its addend.
    pub(super) fn value(&self, patch: Patch) -> Result<u64, Error> {
        let symbol = self.symbols.get(usize::from(patch.symbol)).ok_or(Cause::Damaged)?;
        Ok(symbol.wrapping_add_signed(patch.addend.into()))
    }

    /// The address of `size` bytes that lie inside their area.
    pub(super) fn address(&self, place: Place, size: u32) -> Result<u64, Error> {
        let room = self.approval.head().sizes.get(place.area()).ok_or(Cause::Damaged)?;
        let address = self.request.areas[place.area()].wrapping_add(place.offset().into());
        (place.offset() + size <= *room).then_some(address).ok_or(Cause::Damaged.into())
    }

    fn sealed_words(&self, place: Place, count: u32) -> Result<u64, Error> {
        if place.area() >= SEALED_AREAS || !place.offset().is_multiple_of(4) {
            return Err(Cause::Damaged.into());
        }
        self.address(place, 4 * count)
    }

    fn applies<H: Hardware>(&self, cx: &Context<H>, when: u8) -> Result<bool, Error> {
        let start = |area: Area| self.request.areas[area as usize];
        let Some(capability) = when.checked_sub(When::Capability as u8) else {
            let is_first = start(Area::InitText) < start(Area::Text);
            return Ok(when == When::Always as u8 || is_first == (when == When::InitFirst as u8));
        };
        let offset = u64::from(cx.linkage.capabilities) + u64::from(capability / 8);
        Ok(cx.constant(cx.locked.address + offset)? >> (capability % 32) & 1 != 0)
    }

    fn call<H: Hardware>(
        &self,
        cx: &Context<H>,
        place: u64,
        target: u64,
        veneer: Place,
    ) -> Result<(), Error> {
        let mut hop = target;
        if Field::BRANCH.insert(0, target.wrapping_sub(place)).is_none() {
            hop = self.sealed_words(veneer, 3)?;
            // A weak function that is missing leaves its veneer as zeros, which are undefined.
            let words = patch::veneer(hop, target).or((target == 0).then_some([0; 3]));
            for (word, offset) in words.ok_or(Cause::Reach)?.into_iter().zip([0, 4, 8]) {
                cx.edit(hop + offset, |_| Some(word))?;
            }
        }
        cx.edit(place, |word| Field::BRANCH.insert(word, hop.wrapping_sub(place)))
    }

    fn add_branch<H: Hardware>(
        &mut self,
        cx: &Context<H>,
        site: u64,
        key: u64,
        target: Place,
    ) -> Result<(), Error> {
        let jump = Jump { site, target: self.sealed_words(target, 1)? };
        if self.module.branches.len() == MAX_JUMPS {
            return Err(Cause::Oversized.into());
        }
        let mut settled = None;
        if cx.locked.kernel_constant(key).is_some() {
            // A key starts with its count, and the lowest flag says that the branch is for a zero one.
            let taken = (cx.constant(key & !KEY_FLAGS)? != 0) != (key & 1 != 0);
            cx.edit(site, |word| jump.rewrite(word, taken))?;
            settled = Some(taken);
        }
        self.module.branches.try_reserve(1)?;
        self.module.branches.push(Branch { jump, settled });
        Ok(())
    }
}

impl<H: Hardware> Context<'_, H> {
    /// Changes the aligned word that holds `address`, in one of the module's sealed pages.
    pub(super) fn edit(
        &self,
        address: u64,
        change: impl FnOnce(u32) -> Option<u32>,
    ) -> Result<(), Error> {
        let physical = self.locked.physical(self.map, address)?;
        self.map.edit(physical, |word| change(word).ok_or(Cause::Reach.into())).map(drop)
    }
}
