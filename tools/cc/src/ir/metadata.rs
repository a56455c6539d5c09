//! The numbered nodes of metadata at the end of a unit's IR, and the changes that the wrapper makes to them.

use std::collections::BTreeSet;

use super::text;

/// The type of a member that `__ptrauth` qualifies.
pub const SIGNED_TYPE: &str = "DW_TAG_LLVM_ptrauth_type";

/// A node's number.
pub type Id = usize;

/// The text of each node, after its `!N = `.
pub struct Nodes<'a>(Vec<&'a str>);

/// The number in `!N`, at the start of `text`.
pub fn id(text: &str) -> Option<Id> {
    let digits = text.strip_prefix('!')?;
    let end = digits.find(|letter: char| !letter.is_ascii_digit()).unwrap_or(digits.len());
    digits[..end].parse().ok()
}

/// The number and the text of the node that a line defines.
fn definition(line: &str) -> Option<(Id, &str)> {
    Some((id(line)?, line.split_once(" = ")?.1))
}

/// The node that a line of code has for its debug information.
pub fn attached(line: &str) -> Option<Id> {
    id(line.rsplit_once(" !dbg ")?.1)
}

impl<'a> Nodes<'a> {
    pub fn read(ir: &'a str) -> Self {
        let mut nodes = Vec::new();
        for (id, node) in ir.lines().filter_map(definition) {
            if nodes.len() <= id {
                nodes.resize(id + 1, "");
            }
            nodes[id] = node;
        }
        Self(nodes)
    }

    /// All of their numbers.
    pub fn ids(&self) -> std::ops::Range<Id> {
        0..self.0.len()
    }

    /// Empty if there is no such node.
    pub fn text(&self, id: Id) -> &'a str {
        self.0.get(id).copied().unwrap_or_default()
    }

    /// The value of a field such as `size: 64`, without the quotation marks of a string.
    pub fn field(&self, id: Id, name: &str) -> Option<&'a str> {
        let node = self.text(id);
        for (at, _) in node.match_indices(name) {
            if node[..at].ends_with(['(', ' '])
                && let Some(value) = node[at + name.len()..].strip_prefix(": ")
            {
                return match value.strip_prefix('"') {
                    Some(quoted) => quoted.split('"').next(),
                    None => value.split([',', ')']).next(),
                };
            }
        }
        None
    }

    /// The node that a field names.
    pub fn link(&self, node: Id, name: &str) -> Option<Id> {
        id(self.field(node, name)?)
    }

    /// The number that a field holds.
    pub fn number(&self, node: Id, name: &str) -> Option<u64> {
        self.field(node, name)?.parse().ok()
    }

    /// The nodes in the tuple that a field names. `None` stands for `null`.
    pub fn list(&self, node: Id, name: &str) -> Vec<Option<Id>> {
        let tuple = self.link(node, name).map_or("", |tuple| self.text(tuple));
        match text::between(tuple, "{", "}") {
            Some("") | None => Vec::new(),
            Some(items) => items.split(", ").map(id).collect(),
        }
    }

    /// A line that defines a signed type, with that type's plain form in its place. pahole does not
    /// know the qualifier, and would give the member no type at all in BTF.
    pub fn without_signed_type(&self, line: &str) -> Option<String> {
        if !line.contains(SIGNED_TYPE) {
            return None;
        }
        let signed = id(line)?;
        Some(format!("!{signed} = {}", self.text(self.link(signed, "baseType")?)))
    }

    fn is_debug_info(&self, id: Id) -> bool {
        let node = self.text(id);
        node.starts_with("!DI") || node.starts_with("distinct !DI")
    }

    /// A tuple without those of its items that are debug information, such as where a loop starts.
    fn tuple_without_debug_info(&self, tuple: &str) -> String {
        let Some((start, list)) = tuple.split_once('{') else { return tuple.into() };
        let (mut items, _) = text::items(list);
        items.retain(|item| !id(item).is_some_and(|id| self.is_debug_info(id)));
        format!("{start}{{{}}}", items.join(", "))
    }
}

/// The IR as Clang would have written it without `-g`.
pub fn without_debug_info(ir: &str, nodes: &Nodes) -> String {
    let mut out = String::with_capacity(ir.len());
    let mut wanted = Vec::new();
    for line in ir.lines() {
        let is_record = line.starts_with("    #dbg_");
        if is_record || line.starts_with("!llvm.dbg.cu ") || id(line).is_some() {
            continue;
        }
        let start = out.len();
        if line.starts_with("!llvm.module.flags ") {
            out += &without_debug_flags(line, nodes);
        } else {
            push_without_attachments(line, &mut out);
        }
        wanted.extend(references(&out[start..]));
        out.push('\n');
    }

    let mut kept = BTreeSet::new();
    while let Some(id) = wanted.pop() {
        if !nodes.text(id).is_empty() && !nodes.is_debug_info(id) && kept.insert(id) {
            let tuple = nodes.tuple_without_debug_info(nodes.text(id));
            wanted.extend(references(&tuple));
            out += &format!("!{id} = {tuple}\n");
        }
    }
    out
}

fn without_debug_flags(line: &str, nodes: &Nodes) -> String {
    let mut flags: Vec<_> = references(line).collect();
    flags.retain(|&flag| {
        let flag = nodes.text(flag);
        !flag.contains("!\"Dwarf Version\"") && !flag.contains("!\"Debug Info Version\"")
    });
    let flags: Vec<_> = flags.iter().map(|flag| format!("!{flag}")).collect();
    format!("!llvm.module.flags = !{{{}}}", flags.join(", "))
}

fn push_without_attachments(line: &str, out: &mut String) {
    // A string may hold any text. Only in a declaration does an attachment come before one.
    let last_quote = if line.starts_with("declare ") { None } else { line.rfind('"') };
    let (quoted, mut rest) = line.split_at(last_quote.map_or(0, |at| at + 1));
    out.push_str(quoted);
    while let Some((before, after)) = rest.split_once(" !dbg !") {
        out.push_str(before.strip_suffix(',').unwrap_or(before));
        rest = after.trim_start_matches(|letter: char| letter.is_ascii_digit());
    }
    out.push_str(rest);
}

/// Each node that a line may name.
fn references(line: &str) -> impl Iterator<Item = Id> {
    line.match_indices('!').filter_map(|(at, _)| id(&line[at..]))
}
