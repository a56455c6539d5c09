//! Which modules may load, from the kernel's own word and the device tree's.

use core::mem::offset_of;

use xomvisor_abi::descriptor::{Descriptor, FLAG_APPROVER, Span};
use xomvisor_abi::manifest::{Approver, Bytes32, Terms};
use xomvisor_memory::Linkage;
use xomvisor_memory::approval::Trust;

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
}

impl<'a> Wishes<'a> {
    /// Reads them from settings that [`config::Config::read`] has accepted.
    pub fn read(chosen: Option<&'a Node<'a>>) -> Self {
        let mut wishes = Self::default();
        for node in chosen.into_iter().flat_map(Node::children_in_full).filter(config::is_config) {
            for (name, value) in node.properties() {
                match name {
                    "modules" => wishes.approved = Some(value == b"approved\0"),
                    "module-keys" => wishes.keys = value.as_chunks().0,
                    "revoked-modules" => wishes.revoked = value.as_chunks().0,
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
        match (self.approved, read(file, parts)?) {
            (Some(true), None) => Err(Error::NoApprover),
            (Some(false), _) | (None, None) => Ok(None),
            (_, Some((approver, linkage))) => {
                let keys = [&[approver.key], self.keys].concat();
                Ok(Some((
                    Trust { kernel: approver.kernel, keys, revoked: self.revoked.to_vec() },
                    linkage,
                )))
            }
        }
    }
}

/// What a protected kernel says about its modules, if anything.
pub fn read(file: &[u8], parts: &Descriptor) -> Result<Option<(Approver, Linkage)>, Error> {
    if parts.flags & FLAG_APPROVER == 0 {
        return Ok(None);
    }
    let start = parts.boot_flags + BOOT_FLAGS_SIZE;
    let constants = |start: u32, end: u32| {
        let is_inside = parts.rodata.start <= start && start <= end && end <= parts.rodata.end;
        (is_inside && start.is_multiple_of(4)).then_some(Span { start, end })
    };
    let parse = || {
        let own = constants(start, start + size_of::<Approver>() as u32)?;
        let approver: Approver = bytemuck::pod_read_unaligned(file.get(own.range())?);
        let place = |field: usize, distance| (start + field as u32).checked_add_signed(distance);
        let exports = constants(
            place(offset_of!(Approver, exports), approver.exports)?,
            place(offset_of!(Approver, exports_end), approver.exports_end)?,
        )?;
        let capabilities = place(offset_of!(Approver, capabilities), approver.capabilities)?;
        constants(capabilities, capabilities.checked_add(CAPABILITIES_SIZE)?)?;
        let linkage = Linkage { exports, is_relative: approver.field_size == 4, capabilities };
        matches!(approver.field_size, 4 | 8).then_some((approver, linkage))
    };
    parse().map(Some).ok_or(Error::Damaged("approver"))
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
