//! Taking lines of LLVM's IR apart. No string in it holds a quotation mark, which is written `\22`.

/// What comes before a function's name, where its address is taken.
pub const SIGNED: &str = "ptrauth (ptr ";

/// What lies between the first `start` and the next `end`.
pub fn between<'a>(text: &'a str, start: &str, end: &str) -> Option<&'a str> {
    Some(text.split_once(start)?.1.split_once(end)?.0)
}

/// The global's name that `text` starts with, `@` included.
pub fn symbol(text: &str) -> Option<&str> {
    let name = text.strip_prefix('@')?;
    let length = match name.strip_prefix('"') {
        Some(quoted) => quoted.find('"')? + 2,
        None => name
            .find(|letter: char| !letter.is_ascii_alphanumeric() && !"_.$-".contains(letter))
            .unwrap_or(name.len()),
    };
    Some(&text[..=length])
}

/// The first global that a line names.
pub fn first_symbol(line: &str) -> Option<&str> {
    symbol(&line[line.find('@')?..])
}

/// Splits a list at the commas that are in no brackets. It ends with the text, or at a bracket that
/// it did not open. Also returns what follows that.
pub fn items(list: &str) -> (Vec<&str>, &str) {
    let mut items = Vec::new();
    let mut start = 0;
    let mut depth = 0;
    let mut is_quoted = false;
    for (at, letter) in list.char_indices() {
        match letter {
            '"' => is_quoted = !is_quoted,
            _ if is_quoted => {}
            '(' | '[' | '{' => depth += 1,
            ')' | ']' | '}' if depth > 0 => depth -= 1,
            ')' | ']' | '}' => {
                items.push(list[start..at].trim());
                return (items, &list[at + 1..]);
            }
            ',' if depth == 0 => {
                items.push(list[start..at].trim());
                start = at + 1;
            }
            _ => {}
        }
    }
    items.push(list[start..].trim());
    (items, "")
}

/// An argument without its type.
pub fn value(argument: &str) -> &str {
    argument.split_once(' ').map_or(argument, |(_, value)| value)
}

/// The global whose address a constant is, signed as a function's or not at all.
pub fn address_of(constant: &str) -> Option<&str> {
    let pointer = match constant.strip_prefix("ptrtoint (ptr ") {
        Some(converted) => converted.strip_suffix(" to i64)")?,
        None => constant,
    };
    let bare = match pointer.strip_prefix("ptrauth (ptr ") {
        Some(signed) => signed.strip_suffix(", i32 0)")?,
        None => pointer,
    };
    symbol(bare).filter(|name| *name == bare)
}

/// Each function whose address is taken in `text`.
pub fn signed_functions(text: &str) -> impl Iterator<Item = &str> {
    text.split(SIGNED).skip(1).filter_map(symbol)
}
