//! What lockdown does to memory.

use xomvisor_abi::PAGE_SIZE;
use xomvisor_abi::descriptor::{Site, Span};
use xomvisor_policy::register_lock::Mmu;
use xomvisor_policy::verify::Rule;

use crate::pins::{Entry, Pins};
use crate::table_format::{LAST_LEVEL, span};
use crate::{Error, Frame, Hardware, Map, PageKind, SealedKernel, Virtual, VirtualRange};

/// A page that lockdown seals.
struct KernelPage {
    address: Virtual,
    frame: Frame,
    /// The kind that it becomes.
    kind: PageKind,
}

/// Seals `kernel`, which `mmu` maps, and stops EL1 executing anything else. After an error, no permission
/// has changed.
pub(crate) fn seal<H: Hardware>(
    map: &mut Map<H>,
    kernel: &SealedKernel,
    mmu: Mmu,
) -> Result<Pins, Error> {
    let image = VirtualRange::new(kernel.header, kernel.image.parts.file_size.into());
    let image = image.ok_or(Error::Address(kernel.header))?;
    if !kernel.header.is_aligned(PAGE_SIZE) {
        return Err(Error::Address(kernel.header));
    }
    let mut pins = Pins::new(mmu)?;
    if let Err(error) = pin_protect_and_verify(map, &mut pins, kernel) {
        undo(map, pins, kernel);
        return Err(error);
    }

    map.close();
    pins.free_kind = PageKind::Data;
    pins.prune(map, image);
    map.hardware.invalidate_instructions();
    // A block that is now all of one kind needs no table of its own, and takes one TLB entry.
    for page in pages(kernel) {
        if page.frame.start().0.is_multiple_of(span(LAST_LEVEL - 1)) {
            map.merge(page.frame);
        }
    }
    Ok(pins)
}

fn pages(kernel: &SealedKernel) -> impl Iterator<Item = KernelPage> {
    let parts = &kernel.image.parts;
    let offsets = |part: Span| {
        (u64::from(part.pages().start)..u64::from(part.end)).step_by(PAGE_SIZE as usize)
    };
    offsets(parts.text).chain(offsets(parts.rodata)).map(|offset| {
        let kind = if offset == u64::from(parts.setter) {
            PageKind::Setter
        } else if parts.text.holds(offset) || parts.idmap_text.pages().holds(offset) {
            PageKind::Text
        } else {
            PageKind::Rodata
        };
        let frame = (kernel.image.base + offset).frame();
        KernelPage { address: kernel.header + offset, frame, kind }
    })
}

/// In that order, so that what is verified is what will run.
fn pin_protect_and_verify<H: Hardware>(
    map: &mut Map<H>,
    pins: &mut Pins,
    kernel: &SealedKernel,
) -> Result<(), Error> {
    for page in pages(kernel) {
        if pins.pin(map, page.address, Entry::Any)? != page.frame {
            return Err(Error::Mapping(page.address));
        }
    }

    for page in pages(kernel) {
        // Linux keeps its root table among its rodata, and pinning has protected that already.
        let is_root_table =
            page.kind == PageKind::Rodata && map.kind(page.frame.start()) == PageKind::Table;
        if page.kind != PageKind::Setter && !is_root_table {
            map.change(page.frame, PageKind::Open, page.kind)?;
        }
    }
    map.synchronize();

    let is_declared = |place: Virtual| {
        kernel.image.sites.declares(Site::Instruction, place.offset_from(kernel.header))
    };
    let applies = |rule: Rule| rule.binds_kernel(kernel.image.parts.version);
    for page in pages(kernel) {
        if page.kind != PageKind::Setter {
            map.ram().settle(page.frame)?;
        }
        if page.kind == PageKind::Text {
            map.ram().verify(page.frame, page.address, is_declared, applies)?;
        }
    }
    Ok(())
}

fn undo<H: Hardware>(map: &mut Map<H>, pins: Pins, kernel: &SealedKernel) {
    for page in pages(kernel) {
        if matches!(map.kind(page.frame.start()), PageKind::Text | PageKind::Rodata) {
            map.give_back(page.frame, PageKind::Open);
        }
    }
    pins.abandon(map);
    map.synchronize();
}
