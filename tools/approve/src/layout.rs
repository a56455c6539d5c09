//! Where each section of a module goes. The manifest says, so nothing depends on how Linux would choose.

use anyhow::{Context, Result, ensure};
use object::elf;
use xomvisor_abi::PAGE_SIZE;
use xomvisor_abi::manifest::{AREAS, Area, MAX_AREA, Place, SEALED_AREAS, Table};

use crate::fit::REVISION_TAG;
use crate::module::{Module, Section};

/// Linux's two tables of exports. They go end to end, and make one.
const EXPORTS: [&str; 2] = ["__ksymtab", "__ksymtab_gpl"];
/// Sections that hold constants, even if they are marked writable. The compiler marks one so if it has
/// signed pointers, since those need relocating.
const CONSTANT: [&str; 5] =
    [".data.rel.ro", ".rodata", ".init.rodata", ".ref.rodata", ".xom.exports"];

/// Where Linux counts a module's allocations. From 6.13 it moves this section away from the others.
const ALLOCATION_TAGS: &str = ".codetag.alloc_tags";

/// The place at an offset in an area.
pub fn place(area: usize, offset: u32) -> Place {
    Place((area as u32) << Place::OFFSET_BITS | offset)
}

fn area(section: &Section) -> Area {
    let name = String::from_utf8_lossy(section.name);
    let is_constant =
        !section.flags.contains(elf::SHF_WRITE) || CONSTANT.iter().any(|it| name.starts_with(it));
    let by_time = |core, init| if name.starts_with(".init") { init } else { core };
    match &*name {
        ".modinfo" | "__versions" | "__version_ext_crcs" | "__version_ext_names" => Area::Nowhere,
        ".data..percpu" => Area::PerCpu,
        ".data..ro_after_init" | "__jump_table" => Area::RoAfterInit,
        // Each is one zero byte, in whose place Linux would put veneers.
        ".plt" | ".init.plt" | ".text.ftrace_trampoline" | ".init.text.ftrace_trampoline" => {
            Area::Text
        }
        _ if section.flags.contains(elf::SHF_EXECINSTR) => by_time(Area::Text, Area::InitText),
        _ if is_constant => by_time(Area::Rodata, Area::InitRodata),
        _ => by_time(Area::Data, Area::InitData),
    }
}

/// Whether the module has allocation tags, and a kernel that looks for them in an area of their own.
fn has_tags_apart(module: &Module) -> bool {
    let has_tags = module.find(ALLOCATION_TAGS).is_some_and(|(_, tags)| tags.size != 0);
    has_tags && module.info(REVISION_TAG).is_some()
}

/// The area of a section of such a module. The tags take that of the variables for init, which then stay
/// with the other variables.
fn area_beside_tags(section: &Section) -> Area {
    match area(section) {
        _ if section.is_called(ALLOCATION_TAGS) => Area::InitData,
        Area::InitData => Area::Data,
        other => other,
    }
}

pub struct Layout {
    /// The place of each section, by its index.
    pub places: Vec<Place>,
    pub sizes: [u32; AREAS],
}

impl Layout {
    fn empty(module: &Module) -> Self {
        Self { places: vec![place(Area::Nowhere as usize, 0); module.0.len()], sizes: [0; AREAS] }
    }

    /// Lays a module out. Its veneers come later.
    pub fn choose(module: &Module) -> Result<Self> {
        let mut layout = Self::empty(module);
        let area = if has_tags_apart(module) { area_beside_tags } else { area };
        let mut sections: Vec<_> =
            module.loaded().filter(|(_, it)| area(it) != Area::Nowhere).collect();
        // The tables of exports go first, so that nothing comes between them.
        sections.sort_by_key(|(_, section)| !EXPORTS.iter().any(|name| section.is_called(name)));
        for (index, section) in sections {
            layout.places[index] =
                layout.allocate(area(section) as usize, section.size, section.alignment)?;
        }
        Ok(layout)
    }

    /// The layout that a manifest has. `None` if that is for other sections.
    pub fn stored(module: &Module, sizes: [u32; AREAS], places: &[Place]) -> Option<Self> {
        if module.loaded().count() != places.len() {
            return None;
        }
        let mut layout = Self { sizes, ..Self::empty(module) };
        for ((index, section), place) in module.loaded().zip(places) {
            let end = section.size.checked_add(place.offset().into())?;
            if let Some(size) = sizes.get(place.area())
                && end > u64::from(*size)
            {
                return None;
            }
            layout.places[index] = *place;
        }
        Some(layout)
    }

    /// Takes room at the end of an area.
    pub fn allocate(&mut self, area: usize, size: u64, alignment: u64) -> Result<Place> {
        const TOO_LARGE: &str =
            "it is too large: the limit for its code, and for each kind of data, is 128 MiB";
        let start =
            u64::from(self.sizes[area]).checked_next_multiple_of(alignment).context(TOO_LARGE)?;
        let end = start.checked_add(size).context(TOO_LARGE)?;
        ensure!(end <= MAX_AREA.into(), TOO_LARGE);
        self.sizes[area] = end as u32;
        Ok(place(area, start as u32))
    }

    /// The table that the sections of these names make between them.
    pub fn table(&self, module: &Module, names: &[&str]) -> Result<Table> {
        let mut parts: Vec<_> = names.iter().filter_map(|name| module.find(name)).collect();
        parts.sort_by_key(|(index, _)| *index);
        let mut table = Table::default();
        for (index, section) in parts.into_iter().filter(|(_, section)| section.size != 0) {
            let place = self.places[index];
            if table.size == 0 {
                table.offset = place.offset();
            }
            let follows = place.area() == Area::Rodata as usize
                && place.offset() == table.offset + table.size;
            ensure!(follows, "{} is writable or misaligned", section.name.escape_ascii());
            table.size += section.size as u32;
        }
        Ok(table)
    }

    pub fn exports(&self, module: &Module) -> Result<Table> {
        self.table(module, &EXPORTS)
    }

    /// The sealed areas as the kernel fills them from the file, in whole pages.
    pub fn images(&self, module: &Module) -> [Vec<u8>; SEALED_AREAS] {
        let blank =
            |area: usize| vec![0; (self.sizes[area] as usize).next_multiple_of(PAGE_SIZE as usize)];
        let mut images = std::array::from_fn(blank);
        for (section, place) in module.0.iter().zip(&self.places) {
            if let (Some(image), Some(data)) = (images.get_mut(place.area()), section.data) {
                image[place.offset() as usize..][..data.len()].copy_from_slice(data);
            }
        }
        images
    }
}
