//! Linux's tables in a module: its exception table, its static branches, and its listed pointers.

use std::collections::HashMap;

use anyhow::{Context, Result, ensure};
use object::elf;
use xomvisor_abi::manifest::{Area, Kind, MAX_JUMPS, Place, When};

use crate::linker::{Linker, Site, Value};
use crate::module::Relocation;
use crate::relocations::{FIXUPS, always};

/// Linux's `struct exception_table_entry`: its size, and the offsets of its fields.
mod exception_entry {
    pub const SIZE: usize = 12;
    pub const INSTRUCTION: u64 = 0;
    pub const FIXUP: u64 = 4;
    /// Its `type` and its `data`, as one word.
    pub const DETAILS: u64 = 8;
}

/// The same for `struct jump_entry`.
mod jump_entry {
    pub const SIZE: usize = 16;
    pub const CODE: u64 = 0;
    pub const TARGET: u64 = 4;
    pub const KEY: u64 = 8;
}

/// The same for `struct xom_static`, which the compiler wrapper writes.
mod static_entry {
    pub const SIZE: usize = 16;
    pub const LOCATION: u64 = 0;
    /// Zero for a function pointer.
    pub const KEY: usize = 8;
    pub const CONSTANT: usize = 10;
    pub const OFFSET: usize = 12;
}

/// An entry of the exception table. They sort by the address of their instruction.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Fixup {
    instruction: Place,
    handler: Place,
    details: u32,
}

/// An entry of a table: its bytes, and the relocations in it by their offsets.
pub struct Entry<'a, const N: usize> {
    pub bytes: [u8; N],
    relocations: HashMap<u64, Relocation<'a>>,
}

impl<'a, const N: usize> Entry<'a, N> {
    pub fn relocation(&self, offset: u64) -> Result<&Relocation<'a>> {
        self.relocations.get(&offset).context("an entry of one of its tables has no address")
    }

    /// What the field at `offset` refers to.
    pub fn value(&self, linker: &mut Linker<'a>, offset: u64) -> Result<Value> {
        linker.value(self.relocation(offset)?)
    }

    pub fn halfword(&self, offset: usize) -> u16 {
        u16::from_le_bytes([self.bytes[offset], self.bytes[offset + 1]])
    }

    fn word(&self, offset: usize) -> u32 {
        u32::from(self.halfword(offset + 2)) << 16 | u32::from(self.halfword(offset))
    }
}

impl<'a> Linker<'a> {
    /// The entries of the section of this name, if there is one.
    pub fn entries<const N: usize>(&self, name: &str) -> Result<Vec<Entry<'a, N>>> {
        let Some((_, section)) = self.module.find(name) else { return Ok(Vec::new()) };
        let (entries, rest) = section.data.unwrap_or_default().as_chunks();
        ensure!(rest.is_empty(), "{name} ends within an entry");
        let mut entries: Vec<_> = entries
            .iter()
            .map(|bytes| Entry { bytes: *bytes, relocations: HashMap::new() })
            .collect();
        for relocation in section.relocations() {
            let entry = entries.get_mut(relocation.offset as usize / N);
            let entry = entry.context("a relocation lies outside its section")?;
            entry.relocations.insert(relocation.offset % N as u64, *relocation);
        }
        Ok(entries)
    }

    /// Writes the exception table in order of address. If it has entries for both core and init code, that
    /// order depends on which of the two the kernel puts first, so there are patches for either.
    pub fn sort_fixups(&mut self) -> Result<()> {
        let Some((index, _)) = self.module.find(FIXUPS) else { return Ok(()) };
        let mut fixups = Vec::new();
        for entry in self.entries::<{ exception_entry::SIZE }>(FIXUPS)? {
            fixups.push(Fixup {
                instruction: entry.value(self, exception_entry::INSTRUCTION)?.code()?,
                handler: entry.value(self, exception_entry::FIXUP)?.code()?,
                details: entry.word(exception_entry::DETAILS as usize),
            });
        }
        fixups.sort();
        let table = self.layout.places[index];
        let in_core = fixups.partition_point(|it| it.instruction.area() == Area::Text as usize);
        if in_core == 0 || in_core == fixups.len() {
            return self.write_fixups(table, &fixups, When::Always);
        }
        self.write_fixups(table, &fixups, When::InitLast)?;
        fixups.rotate_left(in_core);
        self.write_fixups(table, &fixups, When::InitFirst)
    }

    fn write_fixups(&mut self, table: Place, fixups: &[Fixup], when: When) -> Result<()> {
        for (index, fixup) in fixups.iter().enumerate() {
            let entry = table.0 + (index * exception_entry::SIZE) as u32;
            let field =
                |offset: u64| Site { place: Place(entry + offset as u32), when: when as u8 };
            self.data(
                field(exception_entry::INSTRUCTION),
                Kind::Relative,
                fixup.instruction.into(),
                4,
            )?;
            self.data(field(exception_entry::FIXUP), Kind::Relative, fixup.handler.into(), 4)?;
            self.word(field(exception_entry::DETAILS), fixup.details)?;
        }
        Ok(())
    }

    /// Declares each static branch, so that the kernel may flip it later.
    pub fn list_jumps(&mut self) -> Result<()> {
        let entries = self.entries::<{ jump_entry::SIZE }>("__jump_table")?;
        ensure!(
            entries.len() <= MAX_JUMPS,
            "it is too large: the limit is {MAX_JUMPS} static branches"
        );
        for entry in entries {
            let site = entry.value(self, jump_entry::CODE)?.code()?;
            let target = entry.value(self, jump_entry::TARGET)?.code()?;
            let key = entry.value(self, jump_entry::KEY)?;
            self.push(always(site), Kind::Jump, key, target.0)?;
        }
        Ok(())
    }

    /// In a kernel without signed branches, `.xom.statics` lists the pointers to sign.
    pub fn sign_statics(&mut self) -> Result<()> {
        let mut pointers = HashMap::new();
        for (index, section) in self.module.loaded() {
            for relocation in section.relocations().filter(|it| it.kind == elf::R_AARCH64_ABS64) {
                pointers.insert(
                    self.layout.places[index].0.wrapping_add(relocation.offset as u32),
                    relocation,
                );
            }
        }
        for entry in self.entries::<{ static_entry::SIZE }>(".xom.statics")? {
            let location = entry.value(self, static_entry::LOCATION)?;
            let place = location.place().context("a listed pointer is not its own")?;
            // Linux does not relocate per-CPU data, so no pointer there is set.
            if place.area() == Area::PerCpu as usize {
                continue;
            }
            let Some(relocation) = pointers.get(&place.0) else { continue };
            let is_function = entry.halfword(static_entry::KEY) == 0;
            let kind = if is_function { Kind::BoundCode } else { Kind::BoundData };
            let value = self.value(relocation)?;
            let constant = entry.halfword(static_entry::CONSTANT);
            let offset = entry.halfword(static_entry::OFFSET);
            self.signed(place, kind, value, constant, offset)?;
        }
        Ok(())
    }
}
