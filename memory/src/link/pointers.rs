//! Having a module's static pointers signed. EL2 has no keys, so it hands the kernel one pointer at a time, in
//! registers, and takes back nothing but the signature.

use xomvisor_abi::call::Cause;
use xomvisor_abi::manifest::{Area, Kind, Patch, SEALED_AREAS};
use xomvisor_policy::patch::Field;

use super::{Context, Link};
use crate::{Error, Hardware};

/// The bits of its object's address that are in a bound pointer's modifier. Above them is its constant.
const OBJECT_BITS: u32 = 48;

/// A pointer for the kernel to sign.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ToSign {
    /// Whether it takes the key for data.
    pub is_data: bool,
    /// What it points to. NULL stays as it is.
    pub address: u64,
    /// Its modifier.
    pub modifier: u64,
    /// Where it belongs.
    pub place: u64,
    /// Whether that is sealed, so that the next step must store it.
    pub is_sealed: bool,
}

impl Link {
    /// The body's next pointer, or the last again if it has more copies.
    pub(super) fn pointer<H: Hardware>(&mut self, cx: &Context<H>) -> Result<ToSign, Error> {
        let (patch, copy) = match self.repeat.take() {
            Some(again) => again,
            None => (self.body.read::<Patch, H>(cx.map)?, 0),
        };
        let mut place = self.address(patch.place, 8)?;
        if patch.place.area() == Area::PerCpu as usize {
            let mut start = [0];
            cx.map.copy_in(self.request.copies.wrapping_add(8 * copy), &mut start)?;
            place = start[0].wrapping_add(patch.place.offset().into());
            self.repeat = (copy + 1 < self.request.copy_count).then_some((patch, copy + 1));
        }
        let (is_data, is_bound) = match Kind::from_number(patch.kind) {
            // The kernel chooses the signature's bits, so they must never be executed.
            _ if patch.place.is_code() => return Err(Cause::Damaged.into()),
            Some(Kind::Code) => (false, false),
            Some(Kind::Data) => (true, false),
            Some(Kind::BoundCode) => (false, true),
            Some(Kind::BoundData) => (true, true),
            _ => return Err(Cause::Damaged.into()),
        };
        let constant = u64::from(patch.detail as u16);
        let object = place.wrapping_sub((patch.detail >> 16).into()) % (1 << OBJECT_BITS);
        let modifier = if is_bound { constant << OBJECT_BITS | object } else { constant };
        let (address, is_sealed) = (self.value(patch)?, patch.place.area() < SEALED_AREAS);
        Ok(ToSign { is_data, address, modifier, place, is_sealed })
    }
}

impl<H: Hardware> Context<'_, H> {
    /// Stores a pointer with the signature in `signed`, if its place is sealed. That may be unaligned.
    pub(super) fn store(&self, pointer: ToSign, signed: u64) -> Result<(), Error> {
        let signature = self.locked.pins.signature_bits();
        let value = pointer.address & !signature | signed & signature;
        let size = if pointer.place.is_multiple_of(4) { 4 } else { 1 };
        for offset in (0..8).step_by(size.into()).filter(|_| pointer.is_sealed) {
            let place = pointer.place + u64::from(offset);
            let to = (place % 4 * 8) as u8;
            let field = Field { from: 8 * offset, width: 8 * size, to, is_checked: false };
            self.edit(place, |word| field.insert(word, value))?;
        }
        Ok(())
    }
}
