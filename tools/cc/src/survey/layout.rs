//! The sizes and offsets of the types in LLVM's IR, for AArch64.

use std::cell::RefCell;
use std::collections::HashMap;

use crate::ir::text;

/// The widest alignment that a number needs.
const MAX_ALIGN: u64 = 16;

#[derive(Clone, Copy)]
struct Extent {
    size: u64,
    align: u64,
}

/// The named types of one unit.
pub struct Layouts<'a> {
    bodies: HashMap<&'a str, &'a str>,
    extents: RefCell<HashMap<&'a str, Extent>>,
}

/// Splits a type from the start of `text`, and returns what follows it too.
pub fn split_type(text: &str) -> (&str, &str) {
    let mut depth = 0;
    for (at, letter) in text.char_indices() {
        match letter {
            '{' | '[' | '<' => depth += 1,
            '}' | ']' | '>' => depth -= 1,
            ' ' | ',' if depth == 0 => return (&text[..at], text[at..].trim_start()),
            _ => {}
        }
    }
    (text, "")
}

/// The name that C gives a type such as `%struct.file` or `%struct.file.3`.
pub fn c_name(of_type: &str) -> Option<&str> {
    let name = of_type.strip_prefix("%struct.").or(of_type.strip_prefix("%union."))?;
    name.split('.').next()
}

/// The count and the element of `[N x T]` or `<N x T>`.
fn sequence(of_type: &str) -> Option<(u64, &str)> {
    let inside = of_type.strip_prefix(['[', '<'])?.strip_suffix([']', '>'])?;
    let (count, element) = inside.split_once(" x ")?;
    Some((count.parse().ok()?, element))
}

impl<'a> Layouts<'a> {
    pub fn read(ir: &'a str) -> Self {
        let named = ir.lines().filter(|line| line.starts_with('%'));
        let bodies = named.filter_map(|line| line.split_once(" = type ")).collect();
        Self { bodies, extents: RefCell::default() }
    }

    pub fn size(&self, of_type: &'a str) -> Option<u64> {
        Some(self.extent(of_type)?.size)
    }

    /// The offset and the type of a struct's field, or of an array's element.
    pub fn part(&self, of_type: &'a str, index: u64) -> Option<(u64, &'a str)> {
        if let Some((_, element)) = sequence(of_type) {
            return Some((index.checked_mul(self.size(element)?)?, element));
        }
        let (fields, _) = self.fields(of_type)?;
        fields.get(usize::try_from(index).ok()?).copied()
    }

    /// The offset and the type of each field of a struct, and the extent of the whole.
    fn fields(&self, of_type: &'a str) -> Option<(Vec<(u64, &'a str)>, Extent)> {
        let body = self.bodies.get(of_type).copied().unwrap_or(of_type);
        let is_packed = body.starts_with('<');
        let (items, _) = text::items(body.trim_start_matches('<').strip_prefix('{')?);
        let mut fields = Vec::new();
        let mut whole = Extent { size: 0, align: 1 };
        for field in items.into_iter().filter(|field| !field.is_empty()) {
            let extent = self.extent(field)?;
            let align = if is_packed { 1 } else { extent.align };
            let offset = whole.size.next_multiple_of(align);
            fields.push((offset, field));
            whole =
                Extent { size: offset.checked_add(extent.size)?, align: whole.align.max(align) };
        }
        whole.size = whole.size.next_multiple_of(whole.align);
        Some((fields, whole))
    }

    fn extent(&self, of_type: &'a str) -> Option<Extent> {
        let scalar = |size: u64| Some(Extent { size, align: size.min(MAX_ALIGN) });
        if let Some(bits) = of_type.strip_prefix('i') {
            return scalar(bits.parse::<u64>().ok()?.div_ceil(8).next_power_of_two());
        }
        if let Some((count, element)) = sequence(of_type) {
            let element = self.extent(element)?;
            let size = count.checked_mul(element.size)?;
            let is_vector = of_type.starts_with('<');
            return if is_vector { scalar(size) } else { Some(Extent { size, ..element }) };
        }
        match of_type {
            "ptr" | "double" => return scalar(8),
            "float" => return scalar(4),
            _ => {}
        }
        if let Some(known) = self.extents.borrow().get(of_type) {
            return Some(*known);
        }
        let (_, extent) = self.fields(of_type)?;
        self.extents.borrow_mut().insert(of_type, extent);
        Some(extent)
    }
}
