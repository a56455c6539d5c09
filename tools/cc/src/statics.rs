//! Collects the protected pointers that have static initialisers into the table `.xom.statics`.
//!
//! C cannot emit a table entry from inside an initialiser, where it does not even know the object's
//! address. So `xom_static()` adds a tag to the value, and here the tag becomes the entry.

use anyhow::{Result, bail};

use crate::line;

/// The top 16 bits of a tagged value's addend. Below come the constant (16 bits), the key (1 bit), the
/// member's offset (15 bits) and the value's own addend (16 bits).
const TAG: u64 = 0x584d;

/// Removes the tags, and appends the table.
pub fn collect(assembly: &str) -> Result<String> {
    let (mut out, mut table, mut section) =
        (String::with_capacity(assembly.len()), String::new(), ".text");
    for (number, line) in line::parse(assembly).iter().enumerate() {
        section = line
            .directive(".section")
            .or(line.directive(".data").map(|_| ".data"))
            .unwrap_or(section);
        let value = line.directive(".xword").and_then(|value| value.rsplit_once('+'));
        let tagged = value.and_then(|(symbol, addend)| {
            Some((symbol, addend.parse::<u64>().ok().filter(|addend| addend >> 48 == TAG)?))
        });
        let Some((symbol, addend)) = tagged else {
            out.extend([line.text, "\n"]);
            continue;
        };
        // This includes the copy from which a compiler initialises a local variable.
        if section.starts_with(".rodata") || section.starts_with(".data.rel.ro") {
            bail!(
                "a constant or local object is initialised with the protected pointer {symbol}: set it at run time"
            );
        }
        let [constant, key, offset, own] =
            [addend >> 32 & 0xffff, addend >> 31 & 1, addend >> 16 & 0x7fff, addend & 0xffff];
        out += &format!(".Lxom_static{number}:\n\t.xword {symbol}+{own}\n");
        table +=
            &format!("\t.xword .Lxom_static{number}\n\t.hword {key}, {constant}, {offset}, 0\n");
    }
    if !table.is_empty() {
        out += &format!("\t.section .xom.statics, \"a\"\n\t.balign 8\n{table}");
    }
    Ok(out)
}
