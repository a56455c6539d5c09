//! The code in a kernel or a module, with its symbols.

use std::collections::BTreeSet;
use std::ops::Range;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use object::{Object, ObjectKind, ObjectSection, ObjectSymbol, SectionIndex, SymbolKind, elf};
use xomvisor_abi::PAGE_SIZE;
use xomvisor_abi::descriptor::{Descriptor, FLAG_ONE_KEY, Site};
use xomvisor_cc::notes::{self, Note};
use xomvisor_guest_loader::image::{self, Image};

use xomvisor_support::files;
use xomvisor_support::kernel_file::{self, Elf};

/// A run of instructions.
pub struct Code {
    /// What to call a place that no symbol covers, and the address that it counts from.
    origin: (u64, String),
    /// Its address. In a module, the offset in its section.
    pub address: u64,
    /// Its contents.
    pub bytes: Vec<u8>,
    /// Its symbols, in order of address.
    pub symbols: Vec<(u64, String)>,
    /// The addresses of each symbol that has a size, and is not data.
    extents: Vec<Range<u64>>,
}

impl Code {
    /// Its addresses.
    pub(crate) fn range(&self) -> Range<u64> {
        self.address..self.address.saturating_add(self.bytes.len() as u64)
    }

    /// Each function in it that has a size, with its address. Labels within one do not divide it.
    pub(crate) fn whole_functions(&self) -> impl Iterator<Item = (u64, &[u8])> {
        self.extents.iter().filter_map(|extent| {
            let offset = |address: u64| usize::try_from(address.checked_sub(self.address)?).ok();
            Some((extent.start, self.bytes.get(offset(extent.start)?..offset(extent.end)?)?))
        })
    }

    /// The symbol that holds an address, and the offset from it.
    pub fn locate(&self, address: u64) -> (&str, u64) {
        let before = self.symbols.partition_point(|(start, _)| *start <= address);
        let (start, name) = self.symbols[..before].last().unwrap_or(&self.origin);
        (name, address.wrapping_sub(*start))
    }

    /// Its pieces from each symbol to the next, each with its address.
    pub fn functions(&self) -> impl Iterator<Item = (u64, &[u8])> {
        let offsets = self
            .symbols
            .iter()
            .filter_map(|(address, _)| usize::try_from(address.checked_sub(self.address)?).ok());
        let starts: Vec<_> =
            offsets.filter(|offset| *offset < self.bytes.len()).chain([self.bytes.len()]).collect();
        (1..starts.len()).map(move |end| {
            (self.address + starts[end - 1] as u64, &self.bytes[starts[end - 1]..starts[end]])
        })
    }
}

/// The first descriptor version whose kernels make some exceptions fatal.
const FIRST_VERSION_WITH_FATAL_EXCEPTIONS: u32 = 3;

/// What only a protected kernel has.
struct Protected {
    image: Vec<u8>,
    /// The address of the Image's first byte.
    base: u64,
    parts: Descriptor,
}

/// A kernel or a module.
pub struct Binary {
    /// All of it that could run at EL1.
    pub code: Vec<Code>,
    protected: Option<Protected>,
    is_module: bool,
    has_signed_branches: bool,
    has_one_key: bool,
    /// Whether the compiler wrapper of this release, or one with the same rules, has made it.
    has_returns_mark: bool,
    /// What the wrapper has recorded of its source.
    notes: BTreeSet<Note>,
}

impl Binary {
    /// Reads a file. An Image takes its symbols from a `vmlinux` of the same build, if there is one
    /// beside it or at the top of its build tree.
    pub fn open(path: &Path) -> Result<Self> {
        let failed = || format!("cannot check {}", path.display());
        let file = kernel_file::decompress(files::read(path)?).with_context(failed)?;
        Self::of_file(path, &file).with_context(failed)
    }

    /// The same, given what the file at `path` holds once it is decompressed.
    pub fn of_file(path: &Path, file: &[u8]) -> Result<Self> {
        if !kernel_file::is_elf(file) {
            Image::parse(file)?;
            return Self::parse(vmlinux_of(path, file).as_deref().unwrap_or(file));
        }
        let binary = Self::parse(file)?;
        ensure!(
            !binary.awaits_link(&kernel_file::parse_elf(file)?),
            "it is a part of a kernel that is not linked yet: check the vmlinux"
        );
        Ok(binary)
    }

    /// Whether only the kernel's link would give its functions their numbers, or declare its sites.
    fn awaits_link(&self, elf: &Elf) -> bool {
        let has = |name| elf.section_by_name(name).is_some();
        if elf.kind() != ObjectKind::Relocatable || has(".gnu.linkonce.this_module") {
            return false;
        }
        has(".xom.sites")
            || self.code.iter().any(|code| xomvisor_cc::number::has_blank(&code.bytes))
    }

    /// Reads the contents of a file.
    pub fn parse(file: &[u8]) -> Result<Self> {
        if !kernel_file::is_elf(file) {
            return Self::from_image(files::copy_of(file)?, 0, &[], &[]);
        }
        let elf = kernel_file::parse_elf(file)?;
        let has_signed_branches = kernel_file::has_comment(&elf, xomvisor_cc::MARK);
        let has_one_key = kernel_file::has_comment(&elf, xomvisor_cc::ONE_KEY_MARK);
        let has_returns_mark = kernel_file::has_comment(&elf, xomvisor_cc::RETURNS_MARK);
        let section = elf.section_by_name(notes::SECTION).and_then(|section| section.data().ok());
        let notes = notes::read(section.unwrap_or_default()).into_iter().collect();
        if elf.kind() != ObjectKind::Relocatable {
            let (image, base) = kernel_file::flatten(&elf)?;
            // A damaged protected kernel is an error, and never passes for some other program.
            if !matches!(
                Image::parse(&image),
                Ok(Image { descriptor: None, .. }) | Err(image::Error::Foreign(_))
            ) {
                let kernel =
                    Self::from_image(image, base, &symbols(&elf, None), &extents(&elf, None))?;
                return Ok(Self { has_signed_branches, notes, ..kernel });
            }
        }
        let mut code = Vec::new();
        for section in
            elf.sections().filter(|section| kernel_file::has_flag(section, elf::SHF_EXECINSTR))
        {
            let address = section.address();
            let bytes = section.data().context("it is cut short: copy it again")?.to_vec();
            code.push(Code {
                origin: (address, section.name()?.into()),
                address,
                bytes,
                symbols: symbols(&elf, Some(section.index())),
                extents: extents(&elf, Some(section.index())),
            });
        }
        let is_module = elf.section_by_name(".modinfo").is_some();
        Ok(Self {
            code,
            protected: None,
            is_module,
            has_signed_branches,
            has_one_key,
            has_returns_mark,
            notes,
        })
    }

    /// A stock Image does not say where its code is, so all of it counts.
    fn from_image(
        image: Vec<u8>,
        base: u64,
        symbols: &[(u64, String)],
        extents: &[Range<u64>],
    ) -> Result<Self> {
        let descriptor = Image::parse(&image)?.descriptor;
        let whole = 0..image.len();
        let ranges: Vec<_> = match &descriptor {
            Some(parts) => image::code(parts).map(|span| span.range()).into(),
            None => vec![whole],
        };
        let code = ranges.into_iter().map(|range| Code {
            origin: (base, "Image".into()),
            address: base.wrapping_add(range.start as u64),
            bytes: image[range].to_vec(),
            symbols: symbols.to_vec(),
            extents: extents.to_vec(),
        });
        Ok(Self {
            code: code.collect(),
            has_one_key: descriptor.is_some_and(|parts| parts.flags & FLAG_ONE_KEY != 0),
            protected: descriptor.map(|parts| Protected { image, base, parts }),
            is_module: false,
            has_signed_branches: false,
            has_returns_mark: false,
            notes: BTreeSet::new(),
        })
    }

    /// Whether it has symbols, without which it cannot be audited.
    pub fn has_symbols(&self) -> bool {
        self.code.iter().any(|code| !code.symbols.is_empty())
    }

    /// What the wrapper has recorded of its source.
    pub(crate) fn notes(&self) -> &BTreeSet<Note> {
        &self.notes
    }

    /// Whether it is a kernel with a descriptor.
    pub fn is_protected_kernel(&self) -> bool {
        self.protected.is_some()
    }

    /// The Image of such a kernel, and its descriptor.
    pub(crate) fn image(&self) -> Option<(&[u8], &Descriptor)> {
        self.protected.as_ref().map(|kernel| (&kernel.image[..], &kernel.parts))
    }

    /// Whether it is a module of Linux.
    pub fn is_module(&self) -> bool {
        self.is_module
    }

    /// Whether it is a module that was built to keep the rules about exceptions.
    pub(crate) fn is_current_module(&self) -> bool {
        self.is_module && self.has_returns_mark
    }

    /// Whether it says that every indirect branch in it authenticates.
    pub fn has_signed_branches(&self) -> bool {
        self.has_signed_branches
    }

    /// Whether it says that IA signs everything in it.
    pub fn has_one_key(&self) -> bool {
        self.has_one_key
    }

    /// The version of its descriptor, if it has one.
    pub fn version(&self) -> Option<u32> {
        self.protected.as_ref().map(|kernel| kernel.parts.version)
    }

    /// Whether it is a protected kernel from before any exception was fatal.
    pub(crate) fn is_older_kernel(&self) -> bool {
        self.version().is_some_and(|version| version < FIRST_VERSION_WITH_FATAL_EXCEPTIONS)
    }

    /// Whether an address is in the code that a protected kernel frees before lockdown.
    pub fn is_init_text(&self, address: u64) -> bool {
        let Some(Protected { base, parts, .. }) = &self.protected else { return false };
        parts.init_text.holds(address.wrapping_sub(*base))
    }

    /// The addresses that lockdown makes constant, as far as they are known.
    pub fn rodata(&self) -> Range<u64> {
        let Some(Protected { base, parts, .. }) = &self.protected else { return 0..0 };
        base.wrapping_add(parts.rodata.start.into())..base.wrapping_add(parts.rodata.end.into())
    }

    /// The addresses of a protected kernel's setter.
    pub(crate) fn setter(&self) -> Range<u64> {
        let Some(Protected { base, parts, .. }) = &self.protected else { return 0..0 };
        let start = base.wrapping_add(parts.setter.into());
        start..start.saturating_add(PAGE_SIZE)
    }

    /// The address of each vector table that a protected kernel declares.
    pub(crate) fn vector_tables(&self) -> Vec<u64> {
        const SIZE: u32 = 0x800;
        let Some(Protected { image, base, parts }) = &self.protected else { return Vec::new() };
        let sites = image::sites(image, parts);
        let places = (parts.text.start..parts.text.end).step_by(SIZE as usize).map(u64::from);
        let declared = places.filter(|offset| sites.declares(Site::Vectors, *offset));
        let tables = declared.filter_map(|offset| base.checked_add(offset));
        tables.filter(|table| table.checked_add(SIZE.into()).is_some()).collect()
    }

    /// Whether a guarded write may be at this address. In a module none may.
    pub fn is_declared(&self, address: u64) -> bool {
        let Some(Protected { image, base, parts }) = &self.protected else { return false };
        image::is_declared(image, parts, address.wrapping_sub(*base))
    }
}

/// The vmlinux that the Image at `path` was made from, if it is beside it or at the top of its build tree.
fn vmlinux_of(path: &Path, image: &[u8]) -> Option<Vec<u8>> {
    for name in ["vmlinux", "../../../vmlinux"] {
        let Ok(vmlinux) = std::fs::read(path.with_file_name(name)) else { continue };
        let flat = kernel_file::parse_elf(&vmlinux).and_then(|elf| kernel_file::flatten(&elf));
        if flat.is_ok_and(|(flat, _)| flat == image) {
            return Some(vmlinux);
        }
    }
    None
}

/// Whether a symbol is in this section, or with `None` in any.
fn is_in<'a>(symbol: &impl ObjectSymbol<'a>, section: Option<SectionIndex>) -> bool {
    symbol.section_index().is_some_and(|index| section.is_none_or(|section| section == index))
}

/// Where each function of one section or of all starts and ends.
fn extents(elf: &Elf, section: Option<SectionIndex>) -> Vec<Range<u64>> {
    elf.symbols()
        .filter(|it| is_in(it, section) && it.size() != 0 && it.kind() != SymbolKind::Data)
        .map(|it| it.address()..it.address().saturating_add(it.size()))
        .collect()
}

/// The symbols of one section or of all, without mapping symbols and local labels.
fn symbols(elf: &Elf, section: Option<SectionIndex>) -> Vec<(u64, String)> {
    let mut named = Vec::new();
    for symbol in elf.symbols().filter(|symbol| is_in(symbol, section)) {
        let Ok(name) = symbol.name() else { continue };
        if !name.is_empty() && !name.starts_with(['$', '.']) && !name.starts_with("__pi_$") {
            named.push((symbol, name));
        }
    }
    // Of several at one address, the last is used: a function rather than a marker or an alias.
    named.sort_by_key(|(symbol, name)| {
        (symbol.address(), symbol.size(), symbol.is_local(), std::cmp::Reverse(name.len()))
    });
    named.into_iter().map(|(symbol, name)| (symbol.address(), name.to_owned())).collect()
}
