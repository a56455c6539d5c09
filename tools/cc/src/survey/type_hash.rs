//! The discriminator of a function type that is known only from debug information.
//!
//! kCFI hashes a type's name as the Itanium C++ ABI mangles it. This does the same, for the types of C.

use twox_hash::XxHash64;

use super::c_types::{CTypes, Shape};
use crate::ir::metadata::Id;
use crate::ir::types::fold;

/// The qualifiers, in the order in which they are mangled.
const QUALIFIERS: [(&str, char); 3] =
    [("DW_TAG_restrict_type", 'r'), ("DW_TAG_volatile_type", 'V'), ("DW_TAG_const_type", 'K')];

/// `None` if some part of the type has no name that this can work out.
pub fn discriminator(types: &CTypes, function: Id) -> Option<u16> {
    let mut name = String::from("_ZTS");
    Part::read(types, Some(function))?.write(&mut name, &mut Vec::new());
    Some(fold(XxHash64::oneshot(0, name.as_bytes()) as u32))
}

/// A type without its typedefs.
#[derive(Clone, PartialEq, Eq)]
enum Part {
    Builtin(&'static str),
    /// Any other type: its own letters, the types that it is made of, and the letters that end it.
    Compound(String, Vec<Part>, &'static str),
}

impl Part {
    /// `None` for `id` is `void`.
    fn read(types: &CTypes, mut id: Option<Id>) -> Option<Self> {
        let mut tags = Vec::new();
        while let Some(alias) = id.filter(|&it| types.shape(it) == Shape::Alias) {
            tags.push(types.nodes.field(alias, "tag")?);
            id = types.base(alias);
        }
        let qualifiers = QUALIFIERS.iter().filter(|(tag, _)| tags.contains(tag));
        let letters: String = qualifiers.map(|(_, letter)| letter).collect();
        let plain = match id {
            Some(id) => Self::unqualified(types, id)?,
            None => Self::Builtin("v"),
        };
        if tags.contains(&"DW_TAG_atomic_type") {
            None
        } else if letters.is_empty() {
            Some(plain)
        } else {
            Some(Self::Compound(letters, vec![plain], ""))
        }
    }

    fn unqualified(types: &CTypes, id: Id) -> Option<Self> {
        match types.shape(id) {
            Shape::Pointer => {
                Some(Self::Compound("P".into(), vec![Self::read(types, types.base(id))?], ""))
            }
            Shape::Function => Self::function(types, id),
            Shape::Scalar if types.nodes.text(id).starts_with("!DIBasicType") => {
                builtin(types.nodes.field(id, "name")?).map(Self::Builtin)
            }
            // A type that is declared inside a function has that function in its name.
            Shape::Record | Shape::Scalar if !is_local(types, id) => {
                let letters = match types.name(id)? {
                    "__va_list" => "St9__va_list".into(),
                    name => format!("{}{name}", name.len()),
                };
                Some(Self::Compound(letters, Vec::new(), ""))
            }
            _ => None,
        }
    }

    fn function(types: &CTypes, id: Id) -> Option<Self> {
        let list = types.nodes.list(id, "types");
        let (result, parameters) = list.split_first()?;
        let mut parts = vec![Self::read(types, *result)?];
        match parameters {
            [] => parts.push(Self::Builtin("v")),
            // It has no prototype.
            [None] => return None,
            _ => {}
        }
        for parameter in parameters {
            parts.push(match parameter {
                // A parameter's own qualifiers are no part of the function's type.
                Some(id) => Self::read(types, types.plain(*id))?,
                None => Self::Builtin("z"),
            });
        }
        Some(Self::Compound("F".into(), parts, "E"))
    }

    /// A compound type that has been written before is written as its place among those.
    fn write<'a>(&'a self, name: &mut String, written: &mut Vec<&'a Self>) {
        match self {
            Self::Builtin(letters) => name.push_str(letters),
            Self::Compound(start, parts, end) => {
                if let Some(place) = written.iter().position(|it| *it == self) {
                    name.push_str(&substitution(place));
                    return;
                }
                name.push_str(start);
                for part in parts {
                    part.write(name, written);
                }
                name.push_str(end);
                written.push(self);
            }
        }
    }
}

fn is_local(types: &CTypes, id: Id) -> bool {
    let scope = types.nodes.link(id, "scope").map_or("", |scope| types.nodes.text(scope));
    scope.contains("!DISubprogram") || scope.contains("!DILexicalBlock")
}

/// `S_`, `S0_`, `S1_` and so on, in base 36.
fn substitution(place: usize) -> String {
    const DIGITS: &[u8; 36] = b"0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZ";
    let mut digits = String::new();
    let mut rest = place.checked_sub(1);
    while let Some(number) = rest {
        digits.insert(0, DIGITS[number % DIGITS.len()].into());
        rest = Some(number / DIGITS.len()).filter(|&higher| higher > 0);
    }
    format!("S{digits}_")
}

fn builtin(name: &str) -> Option<&'static str> {
    Some(match name {
        "_Bool" => "b",
        "char" => "c",
        "signed char" => "a",
        "unsigned char" => "h",
        "short" => "s",
        "unsigned short" => "t",
        "int" => "i",
        "unsigned int" => "j",
        "long" => "l",
        "unsigned long" => "m",
        "long long" => "x",
        "unsigned long long" => "y",
        "__int128" => "n",
        "unsigned __int128" => "o",
        "float" => "f",
        "double" => "d",
        _ => return None,
    })
}
