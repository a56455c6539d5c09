//! The ELF section that holds a manifest. It is not loaded, and stripping keeps it.

use anyhow::{Context, Result};
use object::read::elf::{FileHeader, SectionHeader};
use object::{Object, ObjectSection, elf};
use xomvisor_abi::manifest::SECTION;
use xomvisor_support::kernel_file;

const ALIGNMENT: usize = 8;

/// The manifest in a module, if it has one.
pub fn stored(file: &[u8]) -> Result<Option<&[u8]>> {
    let section =
        kernel_file::parse_elf(file)?.section_by_name(SECTION).map(|section| section.data());
    section.transpose().context("it is cut short: copy it again")
}

/// Whether a module ends with Linux's own signature, which [`attach`] drops.
pub fn has_linux_signature(file: &[u8]) -> bool {
    file.ends_with(b"~Module signature appended~\n")
}

/// Adds bytes to a file, and returns their offset.
fn append(file: &mut Vec<u8>, bytes: &[u8]) -> u64 {
    let offset = file.len().next_multiple_of(ALIGNMENT);
    file.resize(offset, 0);
    file.extend(bytes);
    offset as u64
}

/// A module with this manifest, in place of any other. No other section's bytes move.
pub fn attach(file: &[u8], manifest: &[u8]) -> Result<Vec<u8>> {
    if stored(file)? == Some(manifest) {
        return Ok(file.to_vec());
    }
    let parsed = kernel_file::parse_elf(file)?;
    let endian = parsed.endian();
    let mut file_header = *parsed.elf_header();
    let mut headers: Vec<_> = parsed.elf_section_table().iter().copied().collect();
    let own = parsed.section_by_name(SECTION).map_or(headers.len(), |section| section.index().0);

    // Keep the file up to the end of the last section that is not ours.
    let mut kept = size_of_val(&file_header) as u64;
    for (index, header) in headers.iter().enumerate() {
        if index != own
            && let Some((start, size)) = header.file_range(endian)
        {
            kept = kept.max(start.saturating_add(size));
        }
    }
    let mut out = file.get(..kept as usize).context("it is cut short: copy it again")?.to_vec();

    // A first manifest needs a name and a header.
    if own == headers.len() {
        let names = &mut headers[file_header.shstrndx(endian, file)? as usize];
        let old = names.data(endian, file)?;
        let new = [old, SECTION.as_bytes(), &[0]].concat();
        names.sh_offset.set(endian, append(&mut out, &new));
        names.sh_size.set(endian, new.len() as u64);
        // The first header is all zeros.
        headers.push(headers[0]);
        headers[own].sh_name.set(endian, old.len() as u32);
    }
    headers[own].sh_type.set(endian, elf::SHT_PROGBITS);
    headers[own].sh_addralign.set(endian, ALIGNMENT as u64);
    headers[own].sh_offset.set(endian, append(&mut out, manifest));
    headers[own].sh_size.set(endian, manifest.len() as u64);

    let count = u16::try_from(headers.len()).ok().filter(|count| *count < elf::SHN_LORESERVE);
    file_header.e_shnum.set(endian, count.context("it has more sections than Linux can load")?);
    file_header.e_shoff.set(endian, append(&mut out, object::bytes_of_slice(&headers)));
    out[..size_of_val(&file_header)].copy_from_slice(object::bytes_of(&file_header));
    Ok(out)
}
