//! Collects the patches of one module, with the imports and veneers that they need.

use std::collections::HashMap;

use anyhow::{Context, Result, bail, ensure};
use object::elf;
use xomvisor_abi::PAGE_SIZE;
use xomvisor_abi::manifest::{AREAS, Area, FIRST_IMPORT, Kind, Patch, Place};
use xomvisor_module_linker::relocation::Field;

use crate::layout::{self, Layout};
use crate::module::{Base, Module, Relocation};

/// A B to itself.
const BRANCH: u32 = 0x1400_0000;
/// The room for one veneer. At this alignment its ADRP is clear of the erratum below.
const VENEER_SIZE: u64 = 16;
/// By Cortex-A53's erratum 843419, an ADRP must not lie this far into a page.
const UNSAFE_FOR_ADRP: u64 = 0xff8;
const WORD: Field = Field { from: 0, width: 32, to: 0, is_checked: false };

/// An address that is known only at load time: a symbol of the manifest's, and an offset from it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Value {
    pub symbol: usize,
    pub addend: i64,
}

impl Value {
    pub fn number(addend: i64) -> Self {
        Self { symbol: Area::Nowhere as usize, addend }
    }

    pub fn plus(self, offset: i64) -> Self {
        Self { addend: self.addend.wrapping_add(offset), ..self }
    }

    /// The place that it is, if it is in the module.
    pub fn place(self) -> Option<Place> {
        let offset = u32::try_from(self.addend).ok()?;
        if self.symbol >= AREAS || offset >> Place::OFFSET_BITS != 0 {
            return None;
        }
        Some(layout::place(self.symbol, offset))
    }

    /// The same, if that is an instruction.
    pub fn code(self) -> Result<Place> {
        let is_instruction = |place: &Place| place.is_code() && place.0.is_multiple_of(4);
        self.place()
            .filter(is_instruction)
            .context("one of its tables names something that is not its code")
    }
}

impl From<Place> for Value {
    fn from(place: Place) -> Self {
        Self { symbol: place.area(), addend: place.offset().into() }
    }
}

/// Where a patch goes, and when.
#[derive(Clone, Copy)]
pub struct Site {
    pub place: Place,
    pub when: u8,
}

pub struct Linker<'a> {
    pub module: &'a Module<'a>,
    pub layout: Layout,
    /// The name of each import, and whether it is weak.
    pub imports: Vec<(Vec<u8>, bool)>,
    pub patches: Vec<Patch>,
    pub pointers: Vec<Patch>,
    symbols: HashMap<&'a [u8], usize>,
    /// By the area of code that they serve, and their target.
    veneers: HashMap<(usize, Value), Place>,
}

impl<'a> Linker<'a> {
    pub fn new(module: &'a Module<'a>) -> Result<Self> {
        Ok(Self {
            module,
            layout: Layout::choose(module)?,
            imports: Vec::new(),
            patches: Vec::new(),
            pointers: Vec::new(),
            symbols: HashMap::new(),
            veneers: HashMap::new(),
        })
    }

    /// What a relocation refers to.
    pub fn value(&mut self, relocation: &Relocation<'a>) -> Result<Value> {
        let base = match relocation.base {
            Base::Section(index) if self.layout.places[index].area() < AREAS => {
                self.layout.places[index].into()
            }
            Base::Import { name: [], .. } => Value::number(0),
            Base::Special(index) if index == elf::SHN_ABS.0 => Value::number(0),
            Base::Import { name, is_weak } => {
                let symbol = *self.symbols.entry(name).or_insert_with(|| {
                    self.imports.push((name.to_vec(), is_weak));
                    FIRST_IMPORT + self.imports.len() - 1
                });
                Value { symbol, addend: 0 }
            }
            _ => bail!("it refers to something that is not loaded"),
        };
        Ok(base.plus(relocation.addend.cast_signed()))
    }

    /// The place of `size` bytes at an offset in a section.
    pub fn place(&self, index: usize, offset: u64, size: u64) -> Result<Place> {
        let fits = offset.checked_add(size).is_some_and(|end| end <= self.module.0[index].size);
        ensure!(fits, "a relocation lies outside its section");
        Ok(Place(self.layout.places[index].0 + offset as u32))
    }

    pub fn push(&mut self, site: Site, kind: Kind, value: Value, detail: u32) -> Result<()> {
        let patch = Patch {
            kind: kind as u8,
            when: site.when,
            symbol: value.symbol.try_into().ok().context("it has over 65,000 imports")?,
            place: site.place,
            addend: value
                .addend
                .try_into()
                .ok()
                .context("it refers to a place over 2 GiB from its symbol")?,
            detail,
        };
        let is_pointer =
            matches!(kind, Kind::Code | Kind::Data | Kind::BoundCode | Kind::BoundData);
        ensure!(
            is_pointer || site.place.0.is_multiple_of(4),
            "one of its instructions is misaligned"
        );
        if is_pointer {
            self.pointers.push(patch);
        } else {
            self.patches.push(patch);
        }
        Ok(())
    }

    /// Puts bits of a value, or of the distance to it, in a word.
    pub fn insert(
        &mut self,
        site: Site,
        kind: Kind,
        mut value: Value,
        mut field: Field,
    ) -> Result<()> {
        // A plain number may not fit in an addend, but the bits that are wanted of it do.
        if kind == Kind::Absolute && value.symbol == Area::Nowhere as usize {
            let bits = Field { to: 0, ..field }.insert(0, value.addend.cast_unsigned());
            value = Value::number(
                bits.context("a number does not fit its place")?.cast_signed().into(),
            );
            field = Field { from: 0, is_checked: false, ..field };
        }
        let detail = [field.from, field.width, field.to, field.is_checked.into()];
        self.push(site, kind, value, u32::from_le_bytes(detail))
    }

    /// Replaces a word.
    pub fn word(&mut self, site: Site, word: u32) -> Result<()> {
        self.insert(site, Kind::Absolute, Value::number(word.into()), WORD)
    }

    /// Stores a value, or the distance to it, in `size` bytes that may be unaligned.
    pub fn data(&mut self, site: Site, kind: Kind, value: Value, size: u8) -> Result<()> {
        let mut done = 0;
        while done < size {
            let byte = site.place.0 + u32::from(done);
            // Each patch changes one aligned word.
            let place = Place(byte / 4 * 4);
            let skipped = (byte % 4) as u8;
            let count = (4 - skipped).min(size - done);
            // As in Linux, a short distance is signed and a short number is not.
            let is_checked = kind == Kind::Relative && done + count == size;
            let field = Field { from: 8 * done, width: 8 * count, to: 8 * skipped, is_checked };
            let moved = if kind == Kind::Relative {
                i64::from(place.0) - i64::from(site.place.0)
            } else {
                0
            };
            self.insert(Site { place, ..site }, kind, value.plus(moved), field)?;
            done += count;
        }
        Ok(())
    }

    /// Points a B or BL at a value.
    pub fn call(&mut self, site: Site, value: Value) -> Result<()> {
        let area = site.place.area();
        if value.symbol == area {
            return self.insert(site, Kind::Relative, value, Field::BRANCH);
        }
        ensure!(
            value.symbol >= FIRST_IMPORT || value.code().is_ok(),
            "it branches to something that is not code"
        );
        let veneer = match self.veneers.get(&(area, value)) {
            Some(veneer) => *veneer,
            None => self.layout.allocate(area, VENEER_SIZE, VENEER_SIZE)?,
        };
        self.veneers.insert((area, value), veneer);
        self.push(site, Kind::Call, value, veneer.0)
    }

    /// Points the ADRP `word` at the page of a value.
    pub fn adrp(&mut self, site: Site, word: u32, value: Value) -> Result<()> {
        if u64::from(site.place.offset()) % PAGE_SIZE < UNSAFE_FOR_ADRP {
            return self.push(site, Kind::Page, value, 0);
        }
        let place = self.layout.allocate(site.place.area(), VENEER_SIZE, VENEER_SIZE)?;
        let veneer = Site { place, ..site };
        self.word(veneer, word)?;
        self.push(veneer, Kind::Page, value, 0)?;
        // The site branches to the veneer, whose second instruction branches back.
        self.branch(site, place)?;
        self.branch(Site { place: Place(place.0 + 4), ..site }, Place(site.place.0 + 4))
    }

    /// Replaces a word with a B.
    fn branch(&mut self, site: Site, target: Place) -> Result<()> {
        self.word(site, BRANCH)?;
        self.call(site, target.into())
    }
}
