//! A module's ELF file, as far as loading it goes.

use anyhow::{Context, Result, ensure};
use object::elf::{self, RelocationType, SectionFlags};
use object::read::elf::{SectionHeader, Sym};
use object::{Object, ObjectKind, SymbolIndex};
use xomvisor_support::kernel_file;

/// What a relocation refers to.
#[derive(Clone, Copy, Debug)]
pub enum Base<'a> {
    /// The section of this index.
    Section(usize),
    Import {
        name: &'a [u8],
        is_weak: bool,
    },
    /// Nothing, by this special section index.
    Special(u16),
}

#[derive(Clone, Copy, Debug)]
pub struct Relocation<'a> {
    pub offset: u64,
    pub kind: RelocationType,
    pub base: Base<'a>,
    /// The symbol's offset from the base, plus the addend.
    pub addend: u64,
}

pub struct Section<'a> {
    pub name: &'a [u8],
    pub flags: SectionFlags,
    pub size: u64,
    pub alignment: u64,
    /// `None` if it is all zeros.
    pub data: Option<&'a [u8]>,
    /// Each table of relocations that applies to it.
    pub tables: Vec<Vec<Relocation<'a>>>,
}

impl<'a> Section<'a> {
    pub fn is_loaded(&self) -> bool {
        self.flags.contains(elf::SHF_ALLOC)
    }

    pub fn is_called(&self, name: &str) -> bool {
        self.name == name.as_bytes()
    }

    pub fn relocations(&self) -> impl Iterator<Item = &Relocation<'a>> {
        self.tables.iter().flatten()
    }

    /// The bytes at an offset.
    pub fn bytes<const N: usize>(&self, offset: u64) -> Result<[u8; N]> {
        let bytes = self.data.and_then(|data| data.get(offset as usize..)?.first_chunk().copied());
        bytes.with_context(|| format!("{} has nothing at {offset:#x}", self.name.escape_ascii()))
    }
}

/// Whether a file is a finished module, and not just one of its objects.
pub fn is_module(file: &[u8]) -> bool {
    kernel_file::parse_elf(file).is_ok_and(|elf| {
        elf.kind() == ObjectKind::Relocatable
            && elf.section_by_name(".gnu.linkonce.this_module").is_some()
    })
}

/// Every section, by its index.
pub struct Module<'a>(pub Vec<Section<'a>>);

impl<'a> Module<'a> {
    pub fn parse(file: &'a [u8]) -> Result<Self> {
        ensure!(
            kernel_file::is_elf(file),
            "it is not an ELF file: pass a .ko that is not compressed"
        );
        let elf = kernel_file::parse_elf(file)?;
        ensure!(is_module(file), "it is not a module: pass a .ko");
        Self::read(&elf).context("it is cut short or damaged: copy it again")
    }

    /// Whether it is for a kernel in which IA signs everything, as its version magic says.
    pub fn has_one_key(&self) -> bool {
        self.info("vermagic").is_some_and(|magic| magic.contains(" one-key"))
    }

    /// The value of a tag in its `.modinfo`.
    pub fn info(&self, tag: &str) -> Option<String> {
        let info = self.0.iter().find(|it| it.is_called(".modinfo"))?.data?;
        let mut entries = info.split(|byte| *byte == 0);
        let value = entries.find_map(|it| it.strip_prefix(tag.as_bytes())?.strip_prefix(b"="))?;
        Some(String::from_utf8_lossy(value).into_owned())
    }

    fn read(elf: &kernel_file::Elf<'a>) -> Result<Self> {
        let endian = elf.endian();
        let file = elf.data();
        let headers = elf.elf_section_table();
        let mut sections = Vec::new();
        for header in headers.iter() {
            let has_data = header.sh_type(endian) != elf::SHT_NOBITS;
            sections.push(Section {
                name: headers.section_name(endian, header)?,
                flags: header.sh_flags(endian),
                size: header.sh_size(endian),
                alignment: header.sh_addralign(endian).max(1),
                data: if has_data { Some(header.data(endian, file)?) } else { None },
                tables: Vec::new(),
            });
        }
        for header in headers.iter() {
            // In a table of relocations, `sh_info` is the section that they apply to.
            let Some(section) = sections.get_mut(header.sh_info(endian) as usize) else { continue };
            if !section.is_loaded() {
                continue;
            }
            ensure!(header.sh_type(endian) != elf::SHT_REL, "a relocation has no addend");
            if let Some((entries, _)) = header.rela(endian, file)? {
                let table = entries.iter().map(|entry| relocation(elf, entry));
                section.tables.push(table.collect::<Result<_>>()?);
            }
        }
        Ok(Self(sections))
    }

    /// The sections that are loaded, with their indices.
    pub fn loaded(&self) -> impl Iterator<Item = (usize, &Section<'a>)> + Clone {
        self.0.iter().enumerate().filter(|(_, section)| section.is_loaded())
    }

    /// The first of those with this name, which is the one that Linux uses.
    pub fn find(&self, name: &str) -> Option<(usize, &Section<'a>)> {
        self.loaded().find(|(_, section)| section.is_called(name))
    }
}

fn relocation<'a>(
    elf: &kernel_file::Elf<'a>,
    entry: &elf::Rela64<object::Endianness>,
) -> Result<Relocation<'a>> {
    let endian = elf.endian();
    let symbols = elf.elf_symbol_table();
    let index = SymbolIndex(entry.r_sym(endian, false) as usize);
    let symbol = symbols.symbols().get(index.0).context("a relocation has no symbol")?;
    let base = match symbol.st_shndx(endian) {
        elf::SHN_UNDEF => {
            Base::Import { name: symbols.symbol_name(endian, symbol)?, is_weak: symbol.is_weak() }
        }
        section if usize::from(section.0) < elf.elf_section_table().len() => {
            Base::Section(section.0.into())
        }
        special => Base::Special(special.0),
    };
    let addend = symbol.st_value(endian).wrapping_add_signed(entry.r_addend.get(endian));
    Ok(Relocation {
        offset: entry.r_offset.get(endian),
        kind: entry.r_type(endian, false),
        base,
        addend,
    })
}
