//! ELF's relocations, as patches. Linux itself applies the plain ones in writable sections.

use anyhow::{Context, Result, bail, ensure};
use object::elf::{self, RelocationType};
use xomvisor_abi::manifest::{AREAS, Area, FIRST_IMPORT, Kind, Place, SEALED_AREAS, When};
use xomvisor_policy::patch::Field;
use xomvisor_support::spaces::Space;

use crate::linker::{Linker, Site, Value};

/// The relocation of a signed pointer, in Arm's PAuth ABI.
const AUTH_ABS64: RelocationType = RelocationType(0x244);
/// The keys that the place of one may name, at bit 60.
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

impl Linker<'_> {
    /// Adds the patches for the sealed sections, and the signed pointers of all.
    pub fn relocate(&mut self) -> Result<()> {
        for (index, section) in
            self.module.loaded().filter(|(_, section)| !section.is_called(FIXUPS))
        {
            let area = self.layout.places[index].area();
            for relocation in section.relocations().filter(|it| size(it.kind) != 0 && area < AREAS)
            {
                let mut add = || {
                    let place =
                        self.place(index, relocation.offset, size(relocation.kind).into())?;
                    if relocation.kind == AUTH_ABS64 {
                        let value = self.value(relocation)?;
                        return self.signed_by_schema(
                            place,
                            value,
                            section.bytes(relocation.offset)?,
                        );
                    }
                    if area < SEALED_AREAS {
                        let word = section.bytes(relocation.offset).map_or(0, u32::from_le_bytes);
                        let value = self.value(relocation)?;
                        self.apply(always(place), relocation.kind, word, value)?;
                    }
                    Ok(())
                };
                add().with_context(|| {
                    format!("{}+{:#x}", section.name.escape_ascii(), relocation.offset)
                })?;
            }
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
        match (kind, field(kind)) {
            (_, Some((kind, field))) => self.insert(site, kind, value, field),
            (elf::R_AARCH64_ABS64, _) => self.data(site, Kind::Absolute, value, size(kind)),
            (elf::R_AARCH64_ABS32 | elf::R_AARCH64_ABS16, _) if is_short_number() => {
                self.data(site, Kind::Absolute, value, size(kind))
            }
            (elf::R_AARCH64_PREL64 | elf::R_AARCH64_PREL32 | elf::R_AARCH64_PREL16, _) => {
                self.data(site, Kind::Relative, value, size(kind))
            }
            (elf::R_AARCH64_CALL26 | elf::R_AARCH64_JUMP26, _) => self.call(site, value),
            (elf::R_AARCH64_ADR_PREL_PG_HI21 | elf::R_AARCH64_ADR_PREL_PG_HI21_NC, _) => {
                self.adrp(site, word, value)
            }
            (elf::R_AARCH64_ADR_PREL_LO21, _) => Field::adr(0)
                .into_iter()
                .try_for_each(|field| self.insert(site, Kind::Relative, value, field)),
            _ => bail!(
                "relocations of type {} cannot be approved: take the address with adrp and add",
                kind.0
            ),
        }
    }

    /// Until a place is signed, it says how.
    fn signed_by_schema(&mut self, place: Place, value: Value, schema: [u8; 8]) -> Result<()> {
        let schema = u64::from_le_bytes(schema);
        let constant = (schema >> 32) as u16;
        let kind = match (schema >> 63 != 0, schema >> 60 & 3) {
            (is_bound, key) if self.module.has_one_key() => {
                kind_with_one_key(is_bound, key, constant)?
            }
            (false, KEY_IA) => Kind::Code,
            (false, KEY_DB) => Kind::Data,
            (true, KEY_IA) => Kind::BoundCode,
            (true, KEY_DB) => Kind::BoundData,
            _ => bail!("a pointer is to be signed with a key that is not for pointers"),
        };
        self.signed(place, kind, value, [constant, 0])
    }

    /// Adds a pointer to sign, with its constant and its offset in its object.
    pub fn signed(
        &mut self,
        place: Place,
        kind: Kind,
        value: Value,
        [constant, offset]: [u16; 2],
    ) -> Result<()> {
        ensure!(
            !place.is_code(),
            "a signed pointer lies among its instructions: move it to .rodata"
        );
        // The adversary picks where its variables go, and so would pick what is signed.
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
