//! The forms in which a kernel comes.

use anyhow::{Context, Result, bail, ensure};
use object::read::elf::ElfFile64;
use object::{Architecture, Endianness, Object, ObjectSection, SectionFlags, elf};
use xomvisor_guest_loader::image::MAX_SIZE;

/// An ELF file for arm64.
pub type Elf<'a> = ElfFile64<'a, Endianness>;

/// Whether a file starts as an ELF file does.
pub fn is_elf(file: &[u8]) -> bool {
    file.starts_with(&elf::ELFMAG)
}

/// Parses an ELF file, which must be for little-endian arm64.
pub fn parse_elf(file: &[u8]) -> Result<Elf<'_>> {
    let parsed = Elf::parse(file)
        .context("it is not a whole 64-bit ELF file: copy it again, or build it for arm64")?;
    match parsed.architecture() {
        Architecture::Aarch64 if parsed.is_little_endian() => Ok(parsed),
        Architecture::Aarch64 => bail!("it is big-endian: build it with CONFIG_CPU_LITTLE_ENDIAN"),
        other => bail!("it is built for {other:?}: build it with ARCH=arm64"),
    }
}

/// Whether an ELF section has one of the `SHF_*` flags.
pub fn has_flag<'a>(section: &impl ObjectSection<'a>, flag: elf::SectionFlags) -> bool {
    matches!(section.flags(), SectionFlags::Elf { sh_flags, .. } if sh_flags.contains(flag))
}

/// The Image that `objcopy` would make of a vmlinux, and the address of its first byte.
pub fn flatten(vmlinux: &Elf) -> Result<(Vec<u8>, u64)> {
    let mut parts = Vec::new();
    for section in vmlinux.sections().filter(|section| has_flag(section, elf::SHF_ALLOC)) {
        let data = section.data().context("it is cut short: copy it again")?;
        // An empty section with contents still marks where the file ends.
        parts.extend(section.file_range().map(|_| (section.address(), data)));
    }
    let base = parts
        .iter()
        .map(|(address, _)| *address)
        .min()
        .context("it has nothing to load: pass a vmlinux")?;
    let mut image = Vec::new();
    for (address, data) in parts {
        let end = (address - base).saturating_add(data.len() as u64);
        ensure!(end <= MAX_SIZE, "it spans more than 1 GiB: pass a vmlinux");
        image.resize(image.len().max(end as usize), 0);
        image[(address - base) as usize..end as usize].copy_from_slice(data);
    }
    Ok((image, base))
}
