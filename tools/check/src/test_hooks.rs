//! Test hooks that a kernel has built in. LKDTM lets root return to an unsigned address.

use crate::{Binary, Finding};

/// Strings that only LKDTM has: its folder in debugfs, and what it prints before each test. An Image has
/// them too, where it has no symbols.
const LKDTM_STRINGS: [&[u8]; 2] = [b"provoke-crash\0", b"Performing direct entry %s"];
/// Its init function, for a stock vmlinux, of which only the code is read.
const LKDTM_SYMBOL: &str = "lkdtm_module_init";

/// The released kernels of earlier descriptor versions all have LKDTM, and must go on passing.
const FIRST_VERSION_WITHOUT: u32 = 3;

/// The finding that fails a kernel of this release, if it has LKDTM.
pub fn finding(binary: &Binary) -> Option<Finding> {
    if is_finding(binary.version()) { describe(binary) } else { None }
}

/// The same for any other kernel, which it does not fail.
pub fn warning(binary: &Binary) -> Option<Finding> {
    if is_finding(binary.version()) { None } else { describe(binary) }
}

fn describe(binary: &Binary) -> Option<Finding> {
    let (symbol, offset) = find_lkdtm(binary)?;
    Some(Finding {
        symbol: symbol.into(),
        offset: offset as u64,
        rule: "test-hook",
        detail: "LKDTM is built in: build the kernel again without CONFIG_LKDTM".into(),
        accepted: None,
    })
}

fn is_finding(version: Option<u32>) -> bool {
    version.is_some_and(|version| version >= FIRST_VERSION_WITHOUT)
}

/// A symbol or `Image`, and the offset from it.
fn find_lkdtm(binary: &Binary) -> Option<(&'static str, usize)> {
    if let Some((image, parts)) = binary.image() {
        // Only the constants count, since a built-in initramfs may hold anything.
        let constants = parts.rodata.range();
        let offset = find_strings(image.get(constants.clone())?)?;
        return Some(("Image", constants.start + offset));
    }
    if binary.is_module() {
        return None;
    }
    let mut symbols = binary.code.iter().flat_map(|code| &code.symbols);
    if symbols.any(|(_, name)| name == LKDTM_SYMBOL) {
        return Some((LKDTM_SYMBOL, 0));
    }
    let offset = binary.code.iter().find_map(|code| find_strings(&code.bytes))?;
    Some(("Image", offset))
}

/// The offset of the first string, if both are there.
fn find_strings(bytes: &[u8]) -> Option<usize> {
    let [first, second] = LKDTM_STRINGS;
    let offset = memchr::memmem::find(bytes, first)?;
    let has_second = memchr::memmem::find(bytes, second).is_some();
    if has_second { Some(offset) } else { None }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lkdtm_only_warns_in_a_released_or_a_stock_kernel() {
        let versions = [None, Some(1), Some(2), Some(3), Some(4)];
        assert_eq!(versions.map(is_finding), [false, false, false, true, true]);
    }

    #[test]
    fn it_takes_both_strings_to_be_lkdtm() {
        let [first, second] = LKDTM_STRINGS;
        assert_eq!(find_strings(&[second, first].concat()), Some(second.len()));
        assert_eq!(LKDTM_STRINGS.map(find_strings), [None; 2]);
    }
}
