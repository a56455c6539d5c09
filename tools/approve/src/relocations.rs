//! ELF's relocations, as patches. Linux itself applies the plain ones in writable sections.

use anyhow::{Context, Result, bail, ensure};
use object::elf::{self, RelocationType};
use xomvisor_abi::manifest::{AREAS, Area, FIRST_IMPORT, Kind, Place, SEALED_AREAS, When};
use xomvisor_module_linker::relocation::Field;
use xomvisor_support::spaces::Space;

use crate::linker::{Linker, Site, Value};
use crate::module::{Relocation, Section};

/// The relocation of a signed pointer, in Arm's PAuth ABI.
const AUTH_ABS64: RelocationType = RelocationType(0x244);
/// Until such a pointer is signed, its place holds a schema that says how to sign it: whether it is
/// bound to its own address, with which key, and for which constant.
const SCHEMA_BOUND: u64 = 1 << 63;
const SCHEMA_KEY_SHIFT: u32 = 60;
const SCHEMA_KEY_MASK: u64 = 0b11;
const SCHEMA_CONSTANT_SHIFT: u32 = 32;
/// The keys that a schema may name.
const KEY_IA: u64 = 0;
const KEY_DB: u64 = 3;

/// The section that `tables.rs` rewrites whole.
pub const FIXUPS: &str = "__ex_table";

pub fn always(place: Place) -> Site {
    Site { place, when: When::Always as u8 }
}

/// How many bytes a relocation changes.
fn size(kind: RelocationType) -> u8 {
    match kind {
        elf::R_AARCH64_NONE => 0,
        elf::R_AARCH64_ABS64 | elf::R_AARCH64_PREL64 | AUTH_ABS64 => 8,
        elf::R_AARCH64_ABS16 | elf::R_AARCH64_PREL16 => 2,
        _ => 4,
    }
}

/// The field of an instruction that a relocation fills, and with what.
pub fn field(kind: RelocationType) -> Option<(Kind, Field)> {
    let low_bits = |from| (Kind::Absolute, Field { from, width: 12 - from, ..Field::LOW_BITS });
    let quarter = |from| (Kind::Absolute, Field { from, width: 16, to: 5, is_checked: false });
    let near = |width| (Kind::Relative, Field { from: 2, width, to: 5, is_checked: true });
    Some(match kind {
        elf::R_AARCH64_ADD_ABS_LO12_NC | elf::R_AARCH64_LDST8_ABS_LO12_NC => low_bits(0),
        elf::R_AARCH64_LDST16_ABS_LO12_NC => low_bits(1),
        elf::R_AARCH64_LDST32_ABS_LO12_NC => low_bits(2),
        elf::R_AARCH64_LDST64_ABS_LO12_NC => low_bits(3),
        elf::R_AARCH64_LDST128_ABS_LO12_NC => low_bits(4),
        elf::R_AARCH64_MOVW_UABS_G0_NC => quarter(0),
        elf::R_AARCH64_MOVW_UABS_G1_NC => quarter(16),
        elf::R_AARCH64_MOVW_UABS_G2_NC => quarter(32),
        elf::R_AARCH64_MOVW_UABS_G3 => quarter(48),
        elf::R_AARCH64_LD_PREL_LO19 | elf::R_AARCH64_CONDBR19 => near(19),
        elf::R_AARCH64_TSTBR14 => near(14),
        _ => return None,
    })
}

/// With three keys, the key says whether a pointer is to code or to data.
fn kind_with_three_keys(is_bound: bool, key: u64) -> Result<Kind> {
    Ok(match (key, is_bound) {
        (KEY_IA, false) => Kind::Code,
        (KEY_DB, false) => Kind::Data,
        (KEY_IA, true) => Kind::BoundCode,
        (KEY_DB, true) => Kind::BoundData,
        _ => bail!("a pointer is to be signed with a key that is not for pointers"),
    })
}

/// Where IA signs everything, a member's constant says what it points to.
fn kind_with_one_key(is_bound: bool, key: u64, constant: u16) -> Result<Kind> {
    Ok(match (key, is_bound, Space::of(constant)) {
        (KEY_IA, false, _) => Kind::Code,
        (KEY_IA, true, Some(Space::FunctionMembers)) => Kind::BoundCode,
        (KEY_IA, true, Some(Space::DataMembers)) => Kind::BoundData,
        (KEY_IA, true, _) => {
            bail!("{constant:#x} is no member's constant: add the member to protected-pointers")
        }
        _ => bail!("a pointer is to be signed with a task's key: this kernel has only IA"),
    })
}

impl<'a> Linker<'a> {
    /// Adds the patches for the sealed sections, and the signed pointers of all.
    pub fn relocate(&mut self) -> Result<()> {
        for (index, section) in self.module.loaded() {
            let has_area = self.layout.places[index].area() < AREAS;
            if !has_area || section.is_called(FIXUPS) {
                continue;
            }
            for relocation in section.relocations().filter(|it| size(it.kind) != 0) {
                self.relocate_one(index, section, relocation).with_context(|| {
                    format!("{}+{:#x}", section.name.escape_ascii(), relocation.offset)
                })?;
            }
        }
        Ok(())
    }

    fn relocate_one(
        &mut self,
        index: usize,
        section: &Section,
        relocation: &Relocation<'a>,
    ) -> Result<()> {
        let place = self.place(index, relocation.offset, size(relocation.kind).into())?;
        if relocation.kind == AUTH_ABS64 {
            let value = self.value(relocation)?;
            let schema = u64::from_le_bytes(section.bytes(relocation.offset)?);
            self.signed_by_schema(place, value, schema)?;
        } else if self.layout.places[index].area() < SEALED_AREAS {
            let word = section.bytes(relocation.offset).map_or(0, u32::from_le_bytes);
            let value = self.value(relocation)?;
            self.apply(always(place), relocation.kind, word, value)?;
        }
        Ok(())
    }

    /// Adds the patches for one relocation of `word`.
    pub fn apply(
        &mut self,
        site: Site,
        kind: RelocationType,
        word: u32,
        value: Value,
    ) -> Result<()> {
        let is_short_number = || {
            value.symbol == Area::Nowhere as usize
                && value.addend.cast_unsigned() >> (8 * size(kind)) == 0
        };
        if let Some((kind, field)) = field(kind) {
            return self.insert(site, kind, value, field);
        }
        match kind {
            elf::R_AARCH64_ABS64 => self.data(site, Kind::Absolute, value, size(kind)),
            elf::R_AARCH64_ABS32 | elf::R_AARCH64_ABS16 if is_short_number() => {
                self.data(site, Kind::Absolute, value, size(kind))
            }
            elf::R_AARCH64_PREL64 | elf::R_AARCH64_PREL32 | elf::R_AARCH64_PREL16 => {
                self.data(site, Kind::Relative, value, size(kind))
            }
            elf::R_AARCH64_CALL26 | elf::R_AARCH64_JUMP26 => self.call(site, value),
            elf::R_AARCH64_ADR_PREL_PG_HI21 | elf::R_AARCH64_ADR_PREL_PG_HI21_NC => {
                self.adrp(site, word, value)
            }
            elf::R_AARCH64_ADR_PREL_LO21 => {
                for field in Field::adr(0) {
                    self.insert(site, Kind::Relative, value, field)?;
                }
                Ok(())
            }
            _ => bail!(
                "relocations of type {} cannot be approved: take the address with adrp and add",
                kind.0
            ),
        }
    }

    /// Adds a pointer to sign as its schema says.
    fn signed_by_schema(&mut self, place: Place, value: Value, schema: u64) -> Result<()> {
        let is_bound = schema & SCHEMA_BOUND != 0;
        let key = schema >> SCHEMA_KEY_SHIFT & SCHEMA_KEY_MASK;
        let constant = (schema >> SCHEMA_CONSTANT_SHIFT) as u16;
        let kind = if self.module.has_one_key() {
            kind_with_one_key(is_bound, key, constant)?
        } else {
            kind_with_three_keys(is_bound, key)?
        };
        self.signed(place, kind, value, constant, 0)
    }

    /// Adds a pointer to sign, with its constant and its offset in its object.
    pub fn signed(
        &mut self,
        place: Place,
        kind: Kind,
        value: Value,
        constant: u16,
        offset: u16,
    ) -> Result<()> {
        ensure!(
            !place.is_code(),
            "a signed pointer lies among its instructions: move it to .rodata"
        );
        // The adversary chooses where a module's variables go. If one's address were signed as a function
        // pointer, the adversary would choose what is signed.
        let is_code = value.symbol >= FIRST_IMPORT
            || value.symbol == Area::Nowhere as usize
            || value.code().is_ok();
        ensure!(
            is_code || matches!(kind, Kind::Data | Kind::BoundData),
            "a function pointer points at data"
        );
        self.push(always(place), kind, value, u32::from(offset) << 16 | u32::from(constant))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn with_one_key_no_initialiser_is_signed_for_a_return_a_task_or_a_frame() {
        for constant in 0..=u16::MAX {
            let expected = match constant {
                0x1000..0x4000 => Some(Kind::BoundCode),
                0x4000..0x7000 => Some(Kind::BoundData),
                _ => None,
            };
            assert_eq!(kind_with_one_key(true, KEY_IA, constant).ok(), expected);
        }
        assert!(kind_with_one_key(false, KEY_DB, 0x4000).is_err());
    }
}
