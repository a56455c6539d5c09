//! Having a module's static pointers signed. EL2 has no keys, so it hands the kernel one pointer at a time, in
//! registers, and takes back nothing but the signature.

use xomvisor_abi::call::Cause;
use xomvisor_abi::manifest::{Area, Kind, Patch, SEALED_AREAS};
use xomvisor_memory::{Hardware, Virtual};

use crate::Error;
use crate::body::Body;
use crate::context::Context;
use crate::relocation::Field;
use crate::symbols::Symbols;

/// The bits of its object's address that are in a bound pointer's modifier. Above them is its constant.
const OBJECT_BITS: u32 = 48;

/// A pointer for the kernel to sign.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ToSign {
    /// Whether it takes the key for data.
    pub is_data: bool,
    /// What it points to. NULL stays as it is.
    pub address: Virtual,
    /// Its modifier.
    pub modifier: u64,
    /// Where it belongs.
    pub place: Virtual,
    /// Whether that is sealed, so that the next step must store it. Otherwise the kernel does.
    pub is_sealed: bool,
}

/// A pointer in per-CPU data, which is signed once for each copy of that data.
struct PerCpuPointer {
    record: Patch,
    next_copy: u64,
}

/// Goes through a manifest's pointers.
pub(crate) struct Signer {
    /// Where the kernel has listed the start of each copy of the module's per-CPU data.
    copy_list: Virtual,
    copy_count: u64,
    /// The pointer that the kernel is signing now.
    asked: Option<ToSign>,
    /// Set if that pointer has more copies.
    unfinished: Option<PerCpuPointer>,
}

impl Signer {
    pub fn new(copy_list: Virtual, copy_count: u64) -> Self {
        Self { copy_list, copy_count, asked: None, unfinished: None }
    }

    /// Whether [`Self::next`] will give the last pointer again, for another CPU.
    pub fn has_more_copies(&self) -> bool {
        self.unfinished.is_some()
    }

    /// The next pointer to ask for.
    pub fn next<H: Hardware>(
        &mut self,
        cx: &Context<H>,
        body: &mut Body,
        symbols: &Symbols,
    ) -> Result<ToSign, Error> {
        let (record, copy) = match self.unfinished.take() {
            Some(PerCpuPointer { record, next_copy }) => (record, next_copy),
            None => (body.read::<Patch>(&cx.code.pages.ram())?, 0),
        };
        let mut place = symbols.address(record.place, 8)?;
        if record.place.area() == Area::PerCpu as usize {
            let copy_start = Virtual(cx.copy_word(self.copy_list.wrapping_add(8 * copy))?);
            place = copy_start.wrapping_add(record.place.offset().into());
            if copy + 1 < self.copy_count {
                self.unfinished = Some(PerCpuPointer { record, next_copy: copy + 1 });
            }
        }
        let pointer = describe(record, place, symbols)?;
        self.asked = Some(pointer);
        Ok(pointer)
    }

    /// Takes the signature in `signed` for the pointer that was last asked for, if any was.
    pub fn take_answer<H: Hardware>(&mut self, cx: &Context<H>, signed: u64) -> Result<(), Error> {
        let Some(pointer) = self.asked.take() else { return Ok(()) };
        if !pointer.is_sealed {
            return Ok(());
        }
        let signature = cx.code.pages.signature_bits();
        store(cx, pointer.place, pointer.address.0 & !signature | signed & signature)
    }
}

/// What the kernel must know to sign the pointer of `record`, which belongs at `place`.
fn describe(record: Patch, place: Virtual, symbols: &Symbols) -> Result<ToSign, Error> {
    // The kernel chooses the signature's bits, so they must never be executed.
    if record.place.is_code() {
        return Err(Cause::Damaged.into());
    }
    let kind = Kind::from_number(record.kind).ok_or(Cause::Damaged)?;
    let constant = u64::from(record.detail & 0xffff);
    let offset_in_object = u64::from(record.detail >> 16);
    let modifier = match kind {
        Kind::Code | Kind::Data => constant,
        Kind::BoundCode | Kind::BoundData => {
            let object = place.0.wrapping_sub(offset_in_object) % (1 << OBJECT_BITS);
            constant << OBJECT_BITS | object
        }
        _ => return Err(Cause::Damaged.into()),
    };
    Ok(ToSign {
        is_data: matches!(kind, Kind::Data | Kind::BoundData),
        address: Virtual(symbols.value(record)?),
        modifier,
        place,
        is_sealed: record.place.area() < SEALED_AREAS,
    })
}

/// Stores 64 bits in a protected page. In a packed structure, `place` may be unaligned.
fn store<H: Hardware>(cx: &Context<H>, place: Virtual, value: u64) -> Result<(), Error> {
    let piece_size: u8 = if place.is_aligned(4) { 4 } else { 1 };
    for offset in (0..8).step_by(piece_size.into()) {
        let piece = place + u64::from(offset);
        let to = (piece.0 % 4 * 8) as u8;
        let field = Field { from: 8 * offset, width: 8 * piece_size, to, is_checked: false };
        cx.edit(piece, |word| field.insert(word, value))?;
    }
    Ok(())
}
