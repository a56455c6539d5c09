//! Gives each function of a linked program a number of its own, for [`crate::Modifier::Number`].
//!
//! The modifier is SP with the number in its top 16 bits and its low 4, none of which says anything
//! about a kernel stack. The wrapper leaves a blank in its place. A function's first blank differs
//! from its others, so a program that has not been numbered fails at its first return.

use std::ops::RangeInclusive;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use object::elf::SHF_EXECINSTR;
use object::{Object, ObjectKind, ObjectSection};
use xomvisor_support::spaces::Space;
use xomvisor_support::{files, kernel_file};

use crate::marks::ONE_KEY_MARK;

/// The values of the low 4 bits. None is a multiple of 4, so no modifier equals one that ends in the
/// address of a function or of an object.
const LOW_PARTS: [u32; 12] = [1, 2, 3, 5, 6, 7, 9, 10, 11, 13, 14, 15];

/// The values of the top 16 bits. With one key, most are for other uses.
pub(crate) fn high_parts(one_key: bool) -> RangeInclusive<u16> {
    if one_key { Space::NumberedReturns.tops() } else { 0..=u16::MAX }
}

/// The high part of a blank.
pub(crate) const BLANK: u32 = 0x584d;
/// The low part of a function's first blank, and of its later ones.
pub(crate) const FIRST: u32 = 4;
pub(crate) const LATER: u32 = 8;

/// The assembly for a function's first modifier, or for a later one.
pub(crate) fn blank(is_first: bool) -> [String; 2] {
    let low = if is_first { FIRST } else { LATER };
    [format!("add x16, sp, #{low}"), format!("movk x16, #{BLANK:#x}, lsl #48")]
}

/// The same two instructions, encoded, for any parts.
pub(crate) fn encode(high: u32, low: u32) -> [[u8; 4]; 2] {
    const ADD_X16_SP: u32 = 0x9100_03f0;
    const MOVK_X16_TOP: u32 = 0xf2e0_0010;
    let add = ADD_X16_SP | low << 10;
    let movk = MOVK_X16_TOP | high << 5;
    [add.to_le_bytes(), movk.to_le_bytes()]
}

/// Whether some code has a function that is yet to get its number.
pub fn has_blank(code: &[u8]) -> bool {
    code.as_chunks().0.windows(2).any(|pair| pair == encode(BLANK, FIRST))
}

/// Numbers the linked program at `path`, in place.
pub fn fill_file(path: &Path) -> Result<()> {
    let mut bytes = files::read(path)?;
    fill(&mut bytes).with_context(|| format!("cannot number {}", path.display()))?;
    files::rewrite(path, &bytes)
}

/// Fills in the blanks of an ELF file, and returns how many functions had any.
pub fn fill(file: &mut [u8]) -> Result<usize> {
    let elf = kernel_file::parse_elf(file)?;
    ensure!(
        elf.kind() != ObjectKind::Relocatable,
        "it is not linked yet: number the program, and not its objects"
    );
    let highs = high_parts(kernel_file::has_comment(&elf, ONE_KEY_MARK));
    let code: Vec<_> = elf
        .sections()
        .filter(|section| kernel_file::has_flag(section, SHF_EXECINSTR))
        .filter_map(|section| section.file_range())
        .collect();
    let mut count = 0;
    for (start, size) in code {
        let code = file.get_mut(start as usize..).and_then(|rest| rest.get_mut(..size as usize));
        count = fill_code(code.context("it is cut short: link it again")?, count, &highs)?;
    }
    Ok(count)
}

/// The same for one section, after `count` functions elsewhere.
pub(crate) fn fill_code(
    code: &mut [u8],
    mut count: usize,
    highs: &RangeInclusive<u16>,
) -> Result<usize> {
    let limit = LOW_PARTS.len() * highs.len();
    let (words, _) = code.as_chunks_mut();
    let mut current = None;
    for end in 2..=words.len() {
        let pair = &mut words[end - 2..end];
        if *pair == encode(BLANK, FIRST) {
            ensure!(count < limit, "it has over {limit} functions: use --modifier function");
            let high = u32::from(*highs.start()) + (count % highs.len()) as u32;
            current = Some(encode(high, LOW_PARTS[count / highs.len()]));
            count += 1;
        } else if *pair != encode(BLANK, LATER) {
            continue;
        }
        pair.copy_from_slice(&current.context("a function's parts have been moved apart")?);
    }
    Ok(count)
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    fn functions(count: usize) -> Vec<u8> {
        [encode(BLANK, FIRST), encode(BLANK, LATER)].as_flattened().as_flattened().repeat(count)
    }

    #[test]
    fn every_function_gets_one_number_that_no_other_has() {
        for (one_key, limit) in [(false, 786_432), (true, 344_064)] {
            let (mut code, highs) = (functions(limit), &high_parts(one_key));
            assert_eq!(fill_code(&mut code, 0, highs).unwrap(), limit);
            let numbered = code.as_chunks::<16>().0;
            assert!(numbered.iter().all(|function| function[..8] == function[8..]));
            assert_eq!(numbered.iter().collect::<BTreeSet<_>>().len(), limit);
            assert_eq!(fill_code(&mut code, 0, highs).unwrap(), 0, "no number is a blank");
            assert!(fill_code(&mut functions(2), limit - 1, highs).is_err());
        }
    }

    #[test]
    fn with_one_key_every_number_is_in_the_space_for_returns() {
        let mut code = functions(344_064);
        fill_code(&mut code, 0, &high_parts(true)).unwrap();
        for movk in code.as_chunks::<4>().0.iter().skip(1).step_by(2) {
            let top = (u32::from_le_bytes(*movk) >> 5) as u16;
            assert_eq!(Space::of(top), Some(Space::NumberedReturns));
        }
    }

    #[test]
    fn a_stray_part_is_an_error() {
        assert!(fill_code(&mut functions(1)[8..], 5, &high_parts(false)).is_err());
    }
}
