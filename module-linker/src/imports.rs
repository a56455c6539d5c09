//! Resolving a module's imports. The kernel points at each export, and only sealed memory is believed.

use alloc::vec::Vec;

use xomvisor_abi::call::Cause;
use xomvisor_memory::{Hardware, Virtual};

use crate::Error;
use crate::body::Body;
use crate::context::Context;

/// Linux's `KSYM_NAME_LEN`.
const MAX_NAME: u64 = 512;

/// A `struct kernel_symbol` has three fields, and these are the first two.
const FIELDS: u64 = 3;
const VALUE_FIELD: u64 = 0;
const NAME_FIELD: u64 = 1;

/// The address of the body's next import. The kernel has left a pointer to its export at `pointer`.
/// If another module has that export, it is added to `uses`, and must then stay for as long as this one.
pub(crate) fn resolve<H: Hardware>(
    cx: &mut Context<H>,
    body: &mut Body,
    pointer: Virtual,
    uses: &mut Vec<Virtual>,
) -> Result<Virtual, Error> {
    let is_weak = body.read::<u8>(&cx.code.pages.ram())? != 0;
    let export = Virtual(cx.copy_word(pointer)?);
    if is_weak && export == Virtual(0) {
        read_name(cx, body, None)?;
        return Ok(Virtual(0));
    }

    if !is_kernels_export(cx, export) {
        let provider = providing_module(cx, export).ok_or(Cause::Import)?;
        if !uses.contains(&provider) {
            uses.try_reserve(1)?;
            uses.push(provider);
            cx.code.registry.hold(provider);
        }
    }
    let address = read_field(cx, export, VALUE_FIELD)?;
    let name = read_field(cx, export, NAME_FIELD)?;
    read_name(cx, body, Some(name))?;
    Ok(address)
}

/// Reads the import's name from the body. It must be the same as the one at `exported`, if there is one.
fn read_name<H: Hardware>(
    cx: &Context<H>,
    body: &mut Body,
    exported: Option<Virtual>,
) -> Result<(), Error> {
    for offset in 0..MAX_NAME {
        let wanted: u8 = body.read(&cx.code.pages.ram())?;
        if let Some(name) = exported {
            let place = name.wrapping_add(offset);
            let found = cx.constant(place)?.to_le_bytes()[place.0 as usize % 4];
            if found != wanted {
                return Err(Cause::Import.into());
            }
        }
        if wanted == 0 {
            return Ok(());
        }
    }
    Err(Cause::Import.into())
}

fn is_kernels_export<H: Hardware>(cx: &Context<H>, export: Virtual) -> bool {
    let table = cx.code.registry.kernel().addresses(cx.linkage.exports);
    table.has_entry_at(export, FIELDS * field_size(cx))
}

/// The name of the module that has `export` in its table.
fn providing_module<H: Hardware>(cx: &Context<H>, export: Virtual) -> Option<Virtual> {
    let module = cx.code.registry.module_at(export)?;
    let is_export = module.exports.has_entry_at(export, FIELDS * field_size(cx));
    if is_export { Some(module.name()) } else { None }
}

fn field_size<H>(cx: &Context<H>) -> u64 {
    if cx.linkage.is_relative { 4 } else { 8 }
}

/// The address in a field of the `struct kernel_symbol` at `export`.
fn read_field<H: Hardware>(cx: &Context<H>, export: Virtual, field: u64) -> Result<Virtual, Error> {
    let place = export + field * field_size(cx);
    let low = cx.constant(place)?;
    if cx.linkage.is_relative {
        return Ok(place.at_distance(low.cast_signed()));
    }
    let high = cx.constant(place + 4)?;
    Ok(Virtual(u64::from(high) << 32 | u64::from(low)))
}
