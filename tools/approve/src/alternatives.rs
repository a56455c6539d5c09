//! Linux's alternatives, as patches that depend on a capability of the CPUs.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, Result, ensure};
use object::elf::{self, RelocationType};
use xomvisor_abi::manifest::{Place, When};
use xomvisor_policy::branch::NOP;

use crate::linker::{Linker, Site, Value};
use crate::module::{Base, Relocation};

/// Linux's `struct alt_instr`: its size, and the offsets of its fields.
mod alt_instr {
    pub const SIZE: usize = 12;
    pub const ORIGINAL: u64 = 0;
    pub const REPLACEMENT: u64 = 4;
    pub const CAPABILITY: usize = 8;
    pub const ORIGINAL_LENGTH: usize = 10;
    pub const REPLACEMENT_LENGTH: usize = 11;
}

/// In an entry's capability: a function makes the replacement.
const HAS_CALLBACK: u16 = 1 << 15;
/// The only such function that the kernel exports.
const PATCH_NOPS: &[u8] = b"alt_cb_patch_nops";

/// One kind of direct branch.
struct Branch {
    /// An instruction is of this kind if its bits under `mask` are `pattern`.
    mask: u32,
    pattern: u32,
    /// The lowest bit of its distance, and the number of bits.
    first: u32,
    width: u32,
    relocation: RelocationType,
}

const BRANCHES: [Branch; 4] = [
    // B and BL.
    Branch {
        mask: 0x7c00_0000,
        pattern: 0x1400_0000,
        first: 0,
        width: 26,
        relocation: elf::R_AARCH64_JUMP26,
    },
    // CBZ and CBNZ.
    Branch {
        mask: 0x7e00_0000,
        pattern: 0x3400_0000,
        first: 5,
        width: 19,
        relocation: elf::R_AARCH64_CONDBR19,
    },
    // B.cond.
    Branch {
        mask: 0xff00_0000,
        pattern: 0x5400_0000,
        first: 5,
        width: 19,
        relocation: elf::R_AARCH64_CONDBR19,
    },
    // TBZ and TBNZ.
    Branch {
        mask: 0x7e00_0000,
        pattern: 0x3600_0000,
        first: 5,
        width: 14,
        relocation: elf::R_AARCH64_TSTBR14,
    },
];

/// Whether an instruction that is no branch depends on where it is.
fn uses_own_address(word: u32) -> bool {
    let is_adr_or_adrp = word & 0x1f00_0000 == 0x1000_0000;
    let loads_literal = word & 0x3b00_0000 == 0x1800_0000;
    is_adr_or_adrp || loads_literal
}

/// The relocation that a branch at `place` would have, had the assembler not resolved it.
fn resolved_branch(word: u32, place: Place) -> Option<(RelocationType, Value)> {
    let Branch { first, width, relocation, .. } =
        BRANCHES.into_iter().find(|branch| word & branch.mask == branch.pattern)?;
    let distance = (word << (32 - first - width)).cast_signed() >> (32 - width);
    Some((relocation, Value::from(place).plus(4 * i64::from(distance))))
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
    fn read_code(&self) -> Result<Code<'a>> {
        let images = self.layout.images(self.module).into();
        let mut relocations = BTreeMap::new();
        for (index, section) in self.module.loaded() {
            if !self.layout.places[index].is_code() {
                continue;
            }
            for relocation in section.relocations().filter(|it| it.kind != elf::R_AARCH64_NONE) {
                relocations.insert(self.place(index, relocation.offset, 0)?, relocation);
            }
        }
        Ok(Code { images, relocations })
    }

    /// Adds the patches for each entry of `.altinstructions`.
    pub fn apply_alternatives(&mut self) -> Result<()> {
        let code = self.read_code()?;
        let mut replaced = BTreeSet::new();
        for entry in self.entries::<{ alt_instr::SIZE }>(".altinstructions")? {
            let capability = entry.halfword(alt_instr::CAPABILITY);
            let size = u32::from(entry.bytes[alt_instr::ORIGINAL_LENGTH]);
            let when = u8::try_from((capability & !HAS_CALLBACK) + When::Capability as u16);
            let when = when.ok().context("an alternative depends on an unknown capability")?;
            let original = entry.value(self, alt_instr::ORIGINAL)?.code()?;
            let replacement = if capability & HAS_CALLBACK == 0 {
                let replacement_size = u32::from(entry.bytes[alt_instr::REPLACEMENT_LENGTH]);
                ensure!(size == replacement_size, "an alternative has two lengths");
                Some(entry.value(self, alt_instr::REPLACEMENT)?.code()?)
            } else {
                let callback = entry.relocation(alt_instr::REPLACEMENT)?.base;
                let is_known = matches!(callback, Base::Import { name: PATCH_NOPS, .. });
                ensure!(is_known, "an alternative names a callback that modules cannot use");
                None
            };
            for offset in (0..size).step_by(4) {
                let site = Site { place: Place(original.0 + offset), when };
                // This only checks that there is an instruction to replace.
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
                ensure!(!uses_own_address(word), "an alternative uses its own address");
                return Ok(());
            }
        };
        // A branch within the replacement, or to its end, moves with it.
        if branch.is_some()
            && let Some(target) = value.place()
            && (start.0..=start.0 + size).contains(&target.0)
        {
            value = Value::from(site.place).plus(i64::from(target.0) - i64::from(source.0));
        }
        self.apply(site, kind, word, value)
    }
}
