//! What the wrapper records in an object about its signed pointers, for `xomvisor check` to judge.
//!
//! Each note is a string of fields with tabs between them, in a section that is not loaded.

/// The section. `modpost` lets a module have one whose name starts so.
pub const SECTION: &str = ".comment.xomvisor";

/// The first field. A reader passes over a note of another version.
const VERSION: &str = "1";

/// Something that the source does.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Note {
    /// What it does.
    pub event: Event,
    /// The function that does it, or the variable whose initialiser does.
    pub symbol: String,
    /// The file and the line.
    pub line: String,
}

/// A place that holds a function pointer.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Slot {
    /// What C calls it, such as `file_operations.open`.
    pub name: String,
    /// What tells it from another of that name: the file that declares it, or nothing for a global.
    pub home: String,
    /// Whether it is one variable, and not a member of any object of some type.
    pub is_variable: bool,
}

/// What a note is about. A `kind` is the discriminator of a function's type.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Event {
    /// The unit signs some function for this type.
    Signs {
        /// The type.
        kind: u16,
    },
    /// A function is stored.
    Stores {
        /// Where.
        slot: Slot,
        /// Its type.
        kind: u16,
    },
    /// A function is stored or passed as a type that it does not have.
    Mistypes {
        /// Where.
        slot: Slot,
        /// Its own type.
        kind: u16,
        /// Its name.
        function: String,
    },
    /// A call goes through a pointer.
    Calls {
        /// Where the pointer comes from.
        slot: Slot,
        /// The type that the call expects.
        kind: u16,
    },
    /// A bound member is copied as bytes, and is not set again.
    Moves {
        /// The member, from its outermost struct on.
        member: String,
        /// The function that copies it.
        by: String,
    },
}

impl Slot {
    /// A place that no other note can name, such as a parameter.
    pub(crate) fn nowhere(name: String) -> Self {
        Self { name, home: String::new(), is_variable: false }
    }

    fn to_text(&self) -> String {
        let sort = if self.is_variable { "variable" } else { "member" };
        format!("{sort}\t{}\t{}", self.name, self.home)
    }

    fn new(sort: &str, name: &str, home: &str) -> Self {
        Self { name: name.into(), home: home.into(), is_variable: sort == "variable" }
    }
}

impl Note {
    /// One that names no line, so that the linker keeps one copy for all the lines that do the same.
    pub(crate) fn anywhere(event: Event) -> Self {
        Self { event, symbol: String::new(), line: String::new() }
    }

    fn to_text(&self) -> String {
        let event = match &self.event {
            Event::Signs { kind } => format!("signs\t{kind}"),
            Event::Stores { slot, kind } => format!("stores\t{}\t{kind}", slot.to_text()),
            Event::Mistypes { slot, kind, function } => {
                format!("mistypes\t{}\t{kind}\t{function}", slot.to_text())
            }
            Event::Calls { slot, kind } => format!("calls\t{}\t{kind}", slot.to_text()),
            Event::Moves { member, by } => format!("moves\t{member}\t{by}"),
        };
        format!("{VERSION}\t{}\t{}\t{event}", self.symbol, self.line)
    }

    fn parse(text: &str) -> Option<Self> {
        let fields: Vec<_> = text.split('\t').collect();
        let [VERSION, symbol, line, ref event @ ..] = fields[..] else { return None };
        let event = match *event {
            ["signs", kind] => Event::Signs { kind: kind.parse().ok()? },
            ["stores", sort, name, home, kind] => {
                Event::Stores { slot: Slot::new(sort, name, home), kind: kind.parse().ok()? }
            }
            ["mistypes", sort, name, home, kind, function] => Event::Mistypes {
                slot: Slot::new(sort, name, home),
                kind: kind.parse().ok()?,
                function: function.into(),
            },
            ["calls", sort, name, home, kind] => {
                Event::Calls { slot: Slot::new(sort, name, home), kind: kind.parse().ok()? }
            }
            ["moves", member, by] => Event::Moves { member: member.into(), by: by.into() },
            _ => return None,
        };
        Some(Self { event, symbol: symbol.into(), line: line.into() })
    }
}

/// The notes in the contents of [`SECTION`].
pub fn read(section: &[u8]) -> Vec<Note> {
    String::from_utf8_lossy(section).split('\0').filter_map(Note::parse).collect()
}

/// The assembly that puts them there. The linker keeps one copy of each.
pub(crate) fn to_assembly<'a>(notes: impl IntoIterator<Item = &'a Note>) -> String {
    let mut assembly = format!("\t.section {SECTION},\"MS\",@progbits,1\n");
    for note in notes {
        assembly += "\t.asciz \"";
        for letter in note.to_text().chars() {
            if letter.is_ascii_graphic() && !"\"\\".contains(letter) {
                assembly.push(letter);
            } else {
                // The wrapper reads each byte of a compiler's output as one character.
                assembly += &format!("\\{:03o}", letter as u8);
            }
        }
        assembly += "\"\n";
    }
    assembly
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_note_is_read_as_it_was_written_and_what_is_unknown_is_passed_over() {
        let slot = Slot::new("variable", "hook", "");
        let events = [
            Event::Signs { kind: 1 },
            Event::Stores { slot: slot.clone(), kind: 2 },
            Event::Mistypes { slot, kind: 3, function: "f".into() },
            Event::Calls { slot: Slot::new("member", "ops.open", "ops.h"), kind: 4 },
            Event::Moves { member: "a.b".into(), by: "memcpy".into() },
        ];
        let notes = events.map(|event| Note { event, symbol: "g".into(), line: "a.c:1".into() });
        let mut section = String::from("2\tg\ta.c:1\tsigns\t1\0");
        section += "1\tg\0";
        section.extend(notes.iter().map(|note| note.to_text() + "\0"));
        assert_eq!(read(section.as_bytes()), notes);
    }
}
