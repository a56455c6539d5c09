//! Sealing the kernel, and its static keys afterwards.

use alloc::vec::Vec;

use xomvisor_abi::PAGE_SIZE;
use xomvisor_abi::descriptor::{Descriptor, Site, Span};
use xomvisor_policy::branch::{ENTRY_SIZE, Jump};
use xomvisor_policy::lock::Mmu;
use xomvisor_policy::sites::Sites;
use xomvisor_policy::verify::Rule;

use crate::pins::Pins;
use crate::tables::{LAST_LEVEL, span};
use crate::{Error, GuestMemory, Hardware, Locked, Map, Page, Region};

/// A protected kernel in memory, as the loader found it.
#[derive(Clone, Copy, Debug)]
pub struct Kernel {
    /// The physical address of its header.
    pub base: u64,
    /// The hypervisor's own copy of its descriptor.
    pub parts: Descriptor,
    /// The hypervisor's own copy of its site table.
    pub sites: Sites<'static>,
}

fn pages(span: Span) -> impl Iterator<Item = u64> + Clone {
    (span.pages().start.into()..span.end.into()).step_by(PAGE_SIZE as usize)
}

impl Kernel {
    /// The setter's page.
    pub fn setter(&self) -> Region {
        Region::page_of(self.base + u64::from(self.parts.setter))
    }

    /// The offset of each page that lockdown seals, and the kind that it becomes.
    fn sealed_pages(self) -> impl Iterator<Item = (u64, Page)> + Clone {
        let Descriptor { text, rodata, idmap_text, setter, .. } = self.parts;
        pages(text).chain(pages(rodata)).map(move |offset| match offset {
            _ if offset == u64::from(setter) => (offset, Page::Setter),
            _ if text.holds(offset) || idmap_text.pages().holds(offset) => (offset, Page::Text),
            _ => (offset, Page::Rodata),
        })
    }

    /// Pins, write-protects and then verifies.
    fn seal<H: Hardware>(
        self,
        map: &mut Map<H>,
        pins: &mut Pins,
        address: u64,
    ) -> Result<(), Error> {
        for (offset, _) in self.sealed_pages() {
            if pins.pin(map, address + offset, false)? != self.base + offset {
                return Err(Error::Mapping(address + offset));
            }
        }
        for (offset, kind) in self.sealed_pages() {
            // Linux keeps its root table among its rodata.
            if !matches!(
                (kind, map.page(self.base + offset)),
                (Page::Setter, _) | (Page::Rodata, Page::Table)
            ) {
                map.change(self.base + offset, Page::Open, kind)?;
            }
        }
        map.synchronize();
        for (offset, kind) in self.sealed_pages().filter(|(_, kind)| *kind != Page::Setter) {
            map.settle(self.base + offset)?;
            if kind == Page::Text {
                let declared = |place| self.sites.declares(Site::Instruction, place - address);
                let applies = |rule: Rule| rule.binds_kernel(self.parts.version);
                map.verify(self.base + offset, address + offset, declared, applies)?;
            }
        }
        Ok(())
    }
}

impl<H: Hardware> GuestMemory<H> {
    /// Seals `kernel`, which `mmu` maps at `address`, and stops EL1 executing anything else.
    pub fn lock_down(&mut self, kernel: Kernel, address: u64, mmu: Mmu) -> Result<(), Error> {
        let map = &mut self.map;
        let fits = Region::new(address, kernel.parts.file_size.into()).is_some()
            && address.is_multiple_of(PAGE_SIZE);
        if !fits || self.locked.is_some() {
            return Err(Error::Address(address));
        }
        let mut pins = Pins::new(mmu)?;
        let physical = kernel.sealed_pages().map(|(offset, _)| kernel.base + offset);
        if let Err(error) = kernel.seal(map, &mut pins, address) {
            for page in physical {
                if matches!(map.page(page), Page::Text | Page::Rodata) {
                    map.give_back(page, Page::Open);
                }
            }
            pins.abandon(map);
            map.synchronize();
            return Err(error);
        }

        map.close();
        pins.free = Page::Data;
        pins.prune(map);
        map.hardware.invalidate_instructions();
        // A block that is now all of one kind needs no table of its own, and takes one TLB entry.
        for block in physical.filter(|page| page.is_multiple_of(span(LAST_LEVEL - 1))) {
            map.merge(block);
        }
        self.locked =
            Some(Locked { kernel, address, pins, modules: Vec::new(), approved: Vec::new() });
        Ok(())
    }

    /// Makes the site of the jump table entry at `entry` a branch or a NOP.
    pub fn set_branch(&mut self, entry: u64, taken: bool) -> Result<(), Error> {
        let locked = self.locked.as_ref().ok_or(Error::NotSealed)?;
        let (jump, site) =
            if locked.kernel.parts.jump_table.holds(entry.wrapping_sub(locked.address)) {
                locked.kernel_jump(&self.map, entry).ok_or(Error::Jump(entry))?
            } else if self.linkage.is_some() {
                locked.approved_jump(&self.map, entry, taken)?
            } else {
                locked.module_jump(&self.map, entry).ok_or(Error::NotSealed)?
            };
        let instruction =
            jump.rewrite(self.map.read_instruction(site)?, taken).ok_or(Error::Jump(entry))?;
        self.map.write_instruction(site, instruction)
    }
}

impl Locked {
    /// An entry of the kernel's own table, and the physical address of its site.
    fn kernel_jump<H: Hardware>(&self, map: &Map<H>, entry: u64) -> Option<(Jump, u64)> {
        let Kernel { base, parts, .. } = self.kernel;
        let offset = |address: u64| address.wrapping_sub(self.address);
        let within_table = offset(entry) - u64::from(parts.jump_table.start);
        let last_byte = offset(entry) + ENTRY_SIZE - 1;
        if !within_table.is_multiple_of(ENTRY_SIZE) || !parts.jump_table.holds(last_byte) {
            return None;
        }
        let jump = self.read_jump(entry, |address| map.read(base + offset(address)).ok())?;
        let in_text = |address| parts.text.holds(offset(address));
        (in_text(jump.site) && in_text(jump.target)).then(|| (jump, base + offset(jump.site)))
    }

    /// Reads a jump table entry. `None` if its key is in the kernel's rodata, and so is final.
    pub(crate) fn read_jump(&self, entry: u64, read: impl Fn(u64) -> Option<u64>) -> Option<Jump> {
        let (jump, key) = Jump::decode(entry, [read(entry)?, read(entry + 8)?]);
        self.kernel_constant(key).is_none().then_some(jump)
    }

    /// The physical address of a place in the kernel's rodata.
    pub(crate) fn kernel_constant(&self, address: u64) -> Option<u64> {
        let offset = address.wrapping_sub(self.address);
        self.kernel.parts.rodata.holds(offset).then(|| self.kernel.base + offset)
    }
}
