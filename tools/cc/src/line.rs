//! The lines of a compiler's assembly, as far as the wrapper needs to tell them apart.

use crate::options::Addresses;

/// Ends each line of a sequence of the wrapper's that needs nothing kept in x16 or x17 for it.
pub const OWN: &str = "// xomvisor";

/// `udf #0x584d`, which the kernel counts as a failed authentication.
pub const FAIL: &str = ".inst 0x584d";

/// The bit that tells the halves of the address space apart. In the lower one Linux leaves the top byte to
/// tasks, so a signature there has only 7 bits. With this bit set first, such a pointer must pass for a
/// kernel's, with all 15.
pub const UPPER_HALF: u64 = 1 << 55;

/// Stops unless an authentication has left a good address in `pointer`. Clobbers `scratch`.
///
/// In a kernel it must follow the authentication at once, and both registers must be among x16, x17
/// and x30. The entry code knows these three instructions, so that an interrupt among them counts a
/// failure, and does not save its result.
pub fn check(pointer: &str, scratch: &str, addresses: Addresses) -> Vec<String> {
    let top_bits = match addresses {
        Addresses::UpperHalf => format!("mvn {scratch}, {pointer}, asr #48"),
        Addresses::Any => format!("lsr {scratch}, {pointer}, #48"),
    };
    vec![top_bits, format!("cbz {scratch}, .+8"), FAIL.into()]
}

/// One line.
#[derive(Clone, Copy, Debug)]
pub struct Line<'a> {
    /// All of it.
    pub text: &'a str,
    /// Its mnemonic, directive or label. Empty for a comment.
    pub head: &'a str,
    /// What follows, without any comment.
    pub operands: &'a str,
    /// Whether the programmer wrote it, and not the compiler.
    pub is_inline: bool,
}

impl<'a> Line<'a> {
    /// The label that it defines.
    pub fn label(&self) -> Option<&'a str> {
        if self.is_inline { None } else { self.head.strip_suffix(':') }
    }

    /// Whether it is one of the compiler's instructions.
    pub fn is_instruction(&self) -> bool {
        !self.is_inline
            && self.head.starts_with(|letter: char| letter.is_ascii_lowercase())
            && self.label().is_none()
    }

    /// Its operands, if it is the compiler's directive of this name.
    pub fn directive(&self, name: &str) -> Option<&'a str> {
        if self.head == name && !self.is_inline { Some(self.operands) } else { None }
    }

    /// The names and numbers in it, the head included.
    pub fn words(&self) -> impl Iterator<Item = &'a str> + use<'a> {
        let code = without_comment(self.text);
        code.split(|letter: char| !letter.is_ascii_alphanumeric() && !"_.$".contains(letter))
            .filter(|word| !word.is_empty())
    }
}

/// Splits assembly into lines.
pub fn parse(assembly: &str) -> Vec<Line<'_>> {
    let mut is_inline = false;
    let mut lines = Vec::new();
    for text in assembly.split_terminator('\n') {
        let trimmed = text.trim_ascii();
        match trimmed {
            "#APP" | "//APP" | "// Start of file scope inline assembly" => is_inline = true,
            "#NO_APP" | "//NO_APP" | "// End of file scope inline assembly" => is_inline = false,
            _ => {}
        }
        let code = if trimmed.starts_with('#') { "" } else { without_comment(trimmed) };
        let (head, operands) = code.split_once([' ', '\t']).unwrap_or((code, ""));
        lines.push(Line { text, head, operands: operands.trim_ascii(), is_inline });
    }
    lines
}

fn without_comment(text: &str) -> &str {
    text.split_once("//").map_or(text, |(code, _)| code)
}
