//! Linux's tables in a module: its exception table, its static branches, and its listed pointers.

use std::collections::HashMap;

use anyhow::{Context, Result, ensure};
use object::elf;
use xomvisor_abi::manifest::{Area, Kind, MAX_JUMPS, Place, When};

use crate::linker::{Linker, Site, Value};
use crate::module::Relocation;
use crate::relocations::{FIXUPS, always};

const FIXUP_SIZE: usize = 12;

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

    /// Writes the exception table in order of address. That depends on where the init code goes.
    pub fn sort_fixups(&mut self) -> Result<()> {
        let Some((index, _)) = self.module.find(FIXUPS) else { return Ok(()) };
        let mut fixups = Vec::new();
        for entry in self.entries::<FIXUP_SIZE>(FIXUPS)? {
            let details = u32::from(entry.halfword(10)) << 16 | u32::from(entry.halfword(8));
            fixups.push((entry.value(self, 0)?.code()?, entry.value(self, 4)?.code()?, details));
        }
        fixups.sort();
        let core =
            fixups.partition_point(|(instruction, ..)| instruction.area() == Area::Text as usize);
        let orders: &[_] = match core == 0 || core == fixups.len() {
            true => &[(When::Always, 0)],
            false => &[(When::InitLast, 0), (When::InitFirst, core)],
        };
        let start = self.layout.places[index].0;
        for (when, first) in orders {
            let sorted = fixups[*first..].iter().chain(&fixups[..*first]);
            for ((instruction, fixup, details), entry) in sorted.zip((start..).step_by(FIXUP_SIZE))
            {
                let field = |offset| Site { place: Place(entry + offset), when: *when as u8 };
                self.data(field(0), Kind::Relative, (*instruction).into(), 4)?;
                self.data(field(4), Kind::Relative, (*fixup).into(), 4)?;
                self.word(field(8), *details)?;
            }
        }
        Ok(())
    }

    pub fn list_jumps(&mut self) -> Result<()> {
        let entries = self.entries::<16>("__jump_table")?;
        ensure!(
            entries.len() <= MAX_JUMPS,
            "it is too large: the limit is {MAX_JUMPS} static branches"
        );
        for entry in entries {
            let (site, target) = (entry.value(self, 0)?.code()?, entry.value(self, 4)?.code()?);
            let key = entry.value(self, 8)?;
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
        for entry in self.entries::<16>(".xom.statics")? {
            let place = entry.value(self, 0)?.place().context("a listed pointer is not its own")?;
            // Linux does not relocate per-CPU data, so no pointer there is set.
            let pointer = pointers.get(&place.0).filter(|_| place.area() != Area::PerCpu as usize);
            if let Some(relocation) = pointer {
                let kind = if entry.halfword(8) == 0 { Kind::BoundCode } else { Kind::BoundData };
                let value = self.value(relocation)?;
                self.signed(place, kind, value, [entry.halfword(10), entry.halfword(12)])?;
            }
        }
        Ok(())
    }
}
