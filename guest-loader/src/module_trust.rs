//! Which modules may load, from the kernel's own word and the device tree's.

use core::mem::offset_of;

use xomvisor_abi::descriptor::{Descriptor, FLAG_APPROVER, Span};
use xomvisor_abi::manifest::{Approver, Bytes32, Terms};
use xomvisor_module_linker::Linkage;
use xomvisor_module_linker::approval::Trust;

use crate::config;
use crate::image::{self, Error};
use crate::tree::Node;

/// The boot flags' size. The kernel's [`Approver`] follows them.
const BOOT_FLAGS_SIZE: u32 = 8;
const CAPABILITIES_SIZE: u32 = 32;

/// What the settings say about approval. `modules = "deny"` is in [`config::Config`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Wishes<'a> {
    /// Whether `modules` is `"approved"`, if it is there.
    pub approved: Option<bool>,
    /// `module-keys`.
    pub keys: &'a [Bytes32],
    /// `revoked-modules`.
    pub revoked: &'a [Bytes32],
    /// `revoked-keys`.
    pub revoked_keys: &'a [Bytes32],
}

impl<'a> Wishes<'a> {
    /// Reads them from settings that [`config::Config::read`] has accepted.
    pub fn read(chosen: Option<&'a Node<'a>>) -> Self {
        let mut wishes = Self::default();
        let Some(chosen) = chosen else { return wishes };
        for node in chosen.children_in_full().filter(config::is_config) {
            for (name, value) in node.properties() {
                match name {
                    "modules" => wishes.approved = Some(value == b"approved\0"),
                    "module-keys" => wishes.keys = value.as_chunks().0,
                    "revoked-modules" => wishes.revoked = value.as_chunks().0,
                    "revoked-keys" => wishes.revoked_keys = value.as_chunks().0,
                    _ => {}
                }
            }
        }
        wishes
    }

    /// What it takes to require approval of a kernel's modules, if that is to be required.
    pub fn settle(
        self,
        file: &[u8],
        parts: &Descriptor,
    ) -> Result<Option<(Trust, Linkage)>, Error> {
        let Some((approver, linkage)) = read(file, parts)? else {
            return if self.approved == Some(true) { Err(Error::NoApprover) } else { Ok(None) };
        };
        if self.approved == Some(false) {
            return Ok(None);
        }
        let mut keys = [&[approver.key], self.keys].concat();
        keys.retain(|key| !self.revoked_keys.contains(key));
        let trust = Trust { kernel: approver.kernel, keys, revoked: self.revoked.to_vec() };
        Ok(Some((trust, linkage)))
    }
}

/// What a protected kernel says about its modules, if anything.
pub fn read(file: &[u8], parts: &Descriptor) -> Result<Option<(Approver, Linkage)>, Error> {
    if parts.flags & FLAG_APPROVER == 0 {
        return Ok(None);
    }
    match read_approver(file, parts) {
        Some(found) => Ok(Some(found)),
        None => Err(Error::Damaged("approver")),
    }
}

/// `None` if it, or anything that it points at, is not among the kernel's constants.
fn read_approver(file: &[u8], parts: &Descriptor) -> Option<(Approver, Linkage)> {
    let start = parts.boot_flags + BOOT_FLAGS_SIZE;
    let own = Span { start, end: start + size_of::<Approver>() as u32 };
    if !is_constant(parts, own) {
        return None;
    }
    let approver: Approver = bytemuck::pod_read_unaligned(file.get(own.range())?);
    // Each field holds a distance from itself.
    let place = |field: usize, distance| (start + field as u32).checked_add_signed(distance);
    let exports = Span {
        start: place(offset_of!(Approver, exports), approver.exports)?,
        end: place(offset_of!(Approver, exports_end), approver.exports_end)?,
    };
    let capabilities = place(offset_of!(Approver, capabilities), approver.capabilities)?;
    let bitmap = Span { start: capabilities, end: capabilities.checked_add(CAPABILITIES_SIZE)? };
    if !is_constant(parts, exports) || !is_constant(parts, bitmap) {
        return None;
    }
    let is_relative = match approver.field_size {
        4 => true,
        8 => false,
        _ => return None,
    };
    Some((approver, Linkage { exports, is_relative, capabilities }))
}

/// Whether `span` is aligned, and inside the kernel's rodata.
fn is_constant(parts: &Descriptor, span: Span) -> bool {
    let Span { start, end } = span;
    parts.rodata.start <= start
        && start <= end
        && end <= parts.rodata.end
        && start.is_multiple_of(4)
}

/// What a protected kernel asks of a module before it is approved, if it says.
pub fn terms(file: &[u8], parts: &Descriptor) -> Result<Option<Terms>, Error> {
    let place = image::extension(file, parts).terms;
    if place == Span::default() {
        return Ok(None);
    }
    let is_inside = parts.rodata.start <= place.start && place.end <= parts.rodata.end;
    match file.get(place.range()).map(bytemuck::try_pod_read_unaligned) {
        Some(Ok(terms)) if is_inside => Ok(Some(terms)),
        _ => Err(Error::Damaged("terms for modules")),
    }
}
