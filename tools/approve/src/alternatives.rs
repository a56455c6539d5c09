//! Linux's alternatives, as patches that depend on a capability of the CPUs.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, Result, ensure};
use object::elf::{self, RelocationType};
use xomvisor_abi::manifest::{Place, When};
use xomvisor_policy::branch::NOP;

use crate::linker::{Linker, Site, Value};
use crate::module::{Base, Relocation};

/// In an entry's capability: a function makes the replacement.
const HAS_CALLBACK: u16 = 1 << 15;
/// The only such function that the kernel exports.
const PATCH_NOPS: &[u8] = b"alt_cb_patch_nops";

/// Each direct branch: a mask and a pattern, the first bit and the width of its distance, and its relocation.
const BRANCHES: [(u32, u32, u32, u32, RelocationType); 4] = [
    (0x7c00_0000, 0x1400_0000, 0, 26, elf::R_AARCH64_JUMP26),
    (0x7e00_0000, 0x3400_0000, 5, 19, elf::R_AARCH64_CONDBR19),
    (0xff00_0000, 0x5400_0000, 5, 19, elf::R_AARCH64_CONDBR19),
    (0x7e00_0000, 0x3600_0000, 5, 14, elf::R_AARCH64_TSTBR14),
];
/// ADR, ADRP, and loads of a literal.
const OTHER_RELATIVE: [(u32, u32); 2] = [(0x1f00_0000, 0x1000_0000), (0x3b00_0000, 0x1800_0000)];

/// The relocation that a branch at `place` would have, had the assembler not resolved it.
fn resolved_branch(word: u32, place: Place) -> Option<(RelocationType, Value)> {
    let (.., first, width, kind) =
        BRANCHES.into_iter().find(|(mask, pattern, ..)| word & mask == *pattern)?;
    let distance = (word << (32 - first - width)).cast_signed() >> (32 - width);
    Some((kind, Value::from(place).plus(4 * i64::from(distance))))
}

/// A module's code, as the file has it.
struct Code<'a> {
    images: Vec<Vec<u8>>,
    relocations: BTreeMap<Place, &'a Relocation<'a>>,
}

impl Code<'_> {
    fn word(&self, place: Place) -> Result<u32> {
        let bytes = self.images[place.area()].get(place.offset() as usize..);
        let word =
            bytes.and_then(<[u8]>::first_chunk).context("an alternative lies outside its code")?;
        Ok(u32::from_le_bytes(*word))
    }
}

impl<'a> Linker<'a> {
    pub fn apply_alternatives(&mut self) -> Result<()> {
        let mut code =
            Code { images: self.layout.images(self.module).into(), relocations: BTreeMap::new() };
        for (index, section) in
            self.module.loaded().filter(|(index, _)| self.layout.places[*index].is_code())
        {
            for relocation in section.relocations().filter(|it| it.kind != elf::R_AARCH64_NONE) {
                code.relocations.insert(self.place(index, relocation.offset, 0)?, relocation);
            }
        }
        let mut replaced = BTreeSet::new();
        for entry in self.entries::<12>(".altinstructions")? {
            let (capability, size) = (entry.halfword(8), u32::from(entry.bytes[10]));
            let when = u8::try_from((capability & !HAS_CALLBACK) + When::Capability as u16);
            let when = when.ok().context("an alternative depends on an unknown capability")?;
            let original = entry.value(self, 0)?.code()?;
            let replacement = if capability & HAS_CALLBACK == 0 {
                ensure!(entry.bytes[10] == entry.bytes[11], "an alternative has two lengths");
                Some(entry.value(self, 4)?.code()?)
            } else {
                let is_known =
                    matches!(entry.relocation(4)?.base, Base::Import { name: PATCH_NOPS, .. });
                ensure!(is_known, "an alternative names a callback that modules cannot use");
                None
            };
            for offset in (0..size).step_by(4) {
                let site = Site { place: Place(original.0 + offset), when };
                code.word(site.place)?;
                match replacement {
                    Some(start) => {
                        let is_pristine = !replaced.contains(&(start.0 + offset));
                        ensure!(
                            is_pristine,
                            "an alternative is copied after another has changed it"
                        );
                        self.copy(&code, site, start, offset, size)?;
                    }
                    None => self.word(site, NOP)?,
                }
                replaced.insert(site.place.0);
            }
        }
        Ok(())
    }

    /// Copies the instruction at `offset` in the replacement of `size` bytes at `start`.
    fn copy(
        &mut self,
        code: &Code<'a>,
        site: Site,
        start: Place,
        offset: u32,
        size: u32,
    ) -> Result<()> {
        let source = Place(start.0 + offset);
        let word = code.word(source)?;
        self.word(site, word)?;
        let branch = resolved_branch(word, source);
        let (kind, mut value) = match (code.relocations.get(&source), branch) {
            (Some(relocation), _) => (relocation.kind, self.value(relocation)?),
            (None, Some(branch)) => branch,
            (None, None) => {
                let is_relative =
                    OTHER_RELATIVE.iter().any(|(mask, pattern)| word & mask == *pattern);
                ensure!(!is_relative, "an alternative uses its own address");
                return Ok(());
            }
        };
        // A branch within the replacement, or to its end, moves with it.
        let inside = value.place().filter(|target| (start.0..=start.0 + size).contains(&target.0));
        if let Some(target) = inside.filter(|_| branch.is_some()) {
            value = Value::from(site.place).plus(i64::from(target.0) - i64::from(source.0));
        }
        self.apply(site, kind, word, value)
    }
}
