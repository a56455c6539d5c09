//! Collects the protected pointers that have static initialisers into the table `.xom.statics`.
//!
//! C cannot emit a table entry from inside an initialiser, where it does not even know the object's
//! address. So `xom_static()` adds a tag to the value, and here the tag becomes the entry.

use anyhow::{Result, bail};

use crate::line::{self, Line};

/// The top 16 bits of a tagged value's addend. Below come the constant (16 bits), the key (1 bit), the
/// member's offset (15 bits) and the value's own addend (16 bits).
const TAG: u64 = 0x584d;

/// The symbol and the addend of the value on a line, if it has the tag.
fn tagged_value<'a>(line: &Line<'a>) -> Option<(&'a str, u64)> {
    let (symbol, addend) = line.directive(".xword")?.rsplit_once('+')?;
    let addend: u64 = addend.parse().ok()?;
    if addend >> 48 == TAG { Some((symbol, addend)) } else { None }
}

/// Removes the tags, and appends the table.
pub fn collect(assembly: &str) -> Result<String> {
    let mut out = String::with_capacity(assembly.len());
    let mut table = String::new();
    let mut section = ".text";
    for (number, line) in line::parse(assembly).iter().enumerate() {
        if let Some(named) = line.directive(".section") {
            section = named;
        } else if line.directive(".data").is_some() {
            section = ".data";
        }
        let Some((symbol, addend)) = tagged_value(line) else {
            out.extend([line.text, "\n"]);
            continue;
        };
        // This includes the copy from which a compiler initialises a local variable.
        if section.starts_with(".rodata") || section.starts_with(".data.rel.ro") {
            bail!(
                "a constant or local object is initialised with the protected pointer {symbol}: set it at run time"
            );
        }
        let constant = addend >> 32 & 0xffff;
        let key = addend >> 31 & 1;
        let offset = addend >> 16 & 0x7fff;
        let own = addend & 0xffff;
        out += &format!(".Lxom_static{number}:\n\t.xword {symbol}+{own}\n");
        table +=
            &format!("\t.xword .Lxom_static{number}\n\t.hword {key}, {constant}, {offset}, 0\n");
    }
    if !table.is_empty() {
        out += &format!("\t.section .xom.statics, \"a\"\n\t.balign 8\n{table}");
    }
    Ok(out)
}
