//! C's types, as a unit's debug information describes them.

use std::cell::RefCell;
use std::collections::HashMap;
use std::ops::Range;
use std::rc::Rc;

use crate::ir::metadata::{Id, Nodes, SIGNED_TYPE};

/// What kind of type a node is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shape {
    /// A typedef or a qualifier.
    Alias,
    /// The qualifier that binds a member to its address.
    Bound,
    Pointer,
    /// A struct or a union.
    Record,
    Array,
    Function,
    /// A number or an enum.
    Scalar,
}

/// A member of a struct or a union.
#[derive(Clone, Copy, Debug)]
pub struct Member<'a> {
    /// Empty for an anonymous struct or union.
    pub name: &'a str,
    pub offset: u64,
    pub of_type: Id,
}

/// A pointer or a number, somewhere inside an object.
#[derive(Clone, Copy, Debug)]
pub struct Leaf<'a> {
    pub of_type: Id,
    /// The innermost struct around it that has a name, and the member of that.
    pub member: Option<(Id, &'a str)>,
}

/// A member that is bound to its address, somewhere inside an object.
#[derive(Clone, Debug)]
pub struct BoundMember {
    pub offset: u64,
    /// Such as `.work.func`.
    pub path: String,
}

pub struct CTypes<'a> {
    pub nodes: &'a Nodes<'a>,
    /// Each struct and union that is defined, by its tag or else by its typedef's name.
    records: HashMap<&'a str, Id>,
    /// The name of each of those, and of each enum.
    names: HashMap<Id, &'a str>,
    bound: RefCell<HashMap<Id, Rc<[BoundMember]>>>,
}

impl<'a> CTypes<'a> {
    pub fn read(nodes: &'a Nodes<'a>) -> Self {
        let mut types = Self {
            nodes,
            records: HashMap::new(),
            names: HashMap::new(),
            bound: RefCell::default(),
        };
        for id in nodes.ids() {
            let node = nodes.text(id);
            let composite = if is_composite(node) {
                Some(id)
            } else if node.starts_with("!DIDerivedType(tag: DW_TAG_typedef") {
                let is_nameless =
                    |&it: &Id| is_composite(nodes.text(it)) && nodes.field(it, "name").is_none();
                nodes.link(id, "baseType").filter(is_nameless)
            } else {
                None
            };
            if let Some(composite) = composite
                && let Some(name) = nodes.field(id, "name")
            {
                types.names.entry(composite).or_insert(name);
                if types.shape(composite) == Shape::Record && types.size(composite) > 0 {
                    types.records.entry(name).or_insert(composite);
                }
            }
        }
        types
    }

    /// The struct or union that has this name.
    pub fn record(&self, name: &str) -> Option<Id> {
        self.records.get(name).copied()
    }

    /// The name of a struct, a union or an enum.
    pub fn name(&self, id: Id) -> Option<&'a str> {
        self.names.get(&id).copied()
    }

    pub fn shape(&self, id: Id) -> Shape {
        if self.nodes.text(id).starts_with("!DISubroutineType") {
            return Shape::Function;
        }
        match self.nodes.field(id, "tag").unwrap_or_default() {
            "DW_TAG_typedef"
            | "DW_TAG_const_type"
            | "DW_TAG_volatile_type"
            | "DW_TAG_restrict_type"
            | "DW_TAG_atomic_type" => Shape::Alias,
            SIGNED_TYPE => Shape::Bound,
            "DW_TAG_pointer_type" => Shape::Pointer,
            "DW_TAG_structure_type" | "DW_TAG_union_type" => Shape::Record,
            "DW_TAG_array_type" => Shape::Array,
            _ => Shape::Scalar,
        }
    }

    /// What an alias stands for, a pointer points to or an array holds. `None` is `void`.
    pub fn base(&self, id: Id) -> Option<Id> {
        self.nodes.link(id, "baseType")
    }

    /// A type without its typedefs and qualifiers. `None` is `void`.
    pub fn plain(&self, mut id: Id) -> Option<Id> {
        while matches!(self.shape(id), Shape::Alias | Shape::Bound) {
            id = self.base(id)?;
        }
        Some(id)
    }

    pub fn is_bound(&self, id: Id) -> bool {
        match self.shape(id) {
            Shape::Alias => self.base(id).is_some_and(|base| self.is_bound(base)),
            shape => shape == Shape::Bound,
        }
    }

    /// The plain type that a pointer points to, unless that is `void`.
    pub fn target(&self, pointer: Id) -> Option<Id> {
        let pointer = self.plain(pointer).filter(|&it| self.shape(it) == Shape::Pointer)?;
        self.plain(self.base(pointer)?)
    }

    /// What an array of any rank holds, or else the plain type itself.
    pub fn innermost_element(&self, plain: Id) -> Id {
        match self.base(plain).and_then(|base| self.plain(base)) {
            Some(element) if self.shape(plain) == Shape::Array => self.innermost_element(element),
            _ => plain,
        }
    }

    /// In bytes. It is zero for a flexible array.
    pub fn size(&self, id: Id) -> u64 {
        self.plain(id).and_then(|it| self.nodes.number(it, "size")).unwrap_or(0) / 8
    }

    fn members(&self, record: Id) -> Vec<Member<'a>> {
        let mut members = Vec::new();
        for id in self.nodes.list(record, "elements").into_iter().flatten() {
            if let Some(of_type) = self.base(id)
                && self.nodes.field(id, "tag") == Some("DW_TAG_member")
            {
                let name = self.nodes.field(id, "name").unwrap_or_default();
                let offset = self.nodes.number(id, "offset").unwrap_or(0) / 8;
                members.push(Member { name, offset, of_type });
            }
        }
        members
    }

    /// The members of a struct or a union that cover an offset.
    fn members_at(&self, record: Id, offset: u64) -> Vec<Member<'a>> {
        let mut members = self.members(record);
        members.retain(|member| {
            let size = self.size(member.of_type);
            let is_flexible = size == 0 && offset >= self.size(record);
            offset >= member.offset && (offset - member.offset < size || is_flexible)
        });
        members
    }

    /// The element of an array, and where in it an offset of the array lies.
    fn element_at(&self, array: Id, offset: u64) -> Option<(Id, u64)> {
        let element = self.base(array)?;
        Some((element, offset.checked_rem(self.size(element))?))
    }

    /// What starts at an offset of an object. A union can have several things there.
    pub fn leaves(&self, of_type: Id, offset: u64) -> Vec<Leaf<'a>> {
        let mut leaves = Vec::new();
        self.collect_leaves(Leaf { of_type, member: None }, None, offset, &mut leaves);
        leaves
    }

    fn collect_leaves(
        &self,
        around: Leaf<'a>,
        named: Option<Id>,
        offset: u64,
        leaves: &mut Vec<Leaf<'a>>,
    ) {
        let Some(plain) = self.plain(around.of_type) else { return };
        match self.shape(plain) {
            Shape::Record => {
                let named = if self.name(plain).is_some() { Some(plain) } else { named };
                for member in self.members_at(plain, offset) {
                    let inner = Leaf {
                        of_type: member.of_type,
                        member: named.map(|record| (record, member.name)),
                    };
                    self.collect_leaves(inner, named, offset - member.offset, leaves);
                }
            }
            Shape::Array => {
                if let Some((of_type, offset)) = self.element_at(plain, offset) {
                    self.collect_leaves(Leaf { of_type, ..around }, named, offset, leaves);
                }
            }
            _ if offset == 0 => leaves.push(around),
            _ => {}
        }
    }

    /// Whether an object has a `record` at an offset, or is one.
    pub fn has_at(&self, of_type: Id, offset: u64, record: Id) -> bool {
        let Some(plain) = self.plain(of_type) else { return false };
        match self.shape(plain) {
            Shape::Record if plain == record => offset == 0,
            Shape::Record => self
                .members_at(plain, offset)
                .iter()
                .any(|member| self.has_at(member.of_type, offset - member.offset, record)),
            Shape::Array => self
                .element_at(plain, offset)
                .is_some_and(|(element, offset)| self.has_at(element, offset, record)),
            _ => false,
        }
    }

    /// The bound members of an object, within some of its bytes. The first element of an array stands
    /// for all of them.
    pub fn bound_members(&self, of_type: Id, bytes: &Range<u64>) -> Vec<BoundMember> {
        let all = self.all_bound_members(of_type);
        all.iter().filter(|member| bytes.contains(&member.offset)).cloned().collect()
    }

    fn all_bound_members(&self, of_type: Id) -> Rc<[BoundMember]> {
        if let Some(known) = self.bound.borrow().get(&of_type) {
            return known.clone();
        }
        let mut found = Vec::new();
        match self.shape(of_type) {
            Shape::Bound => found.push(BoundMember { offset: 0, path: String::new() }),
            Shape::Alias | Shape::Array => {
                if let Some(base) = self.base(of_type) {
                    found.extend_from_slice(&self.all_bound_members(base));
                }
            }
            Shape::Record => {
                for member in self.members(of_type) {
                    let dot = if member.name.is_empty() { "" } else { "." };
                    for inner in self.all_bound_members(member.of_type).iter() {
                        found.push(BoundMember {
                            offset: member.offset + inner.offset,
                            path: format!("{dot}{}{}", member.name, inner.path),
                        });
                    }
                }
            }
            Shape::Pointer | Shape::Function | Shape::Scalar => {}
        }
        self.bound.borrow_mut().entry(of_type).or_insert(found.into()).clone()
    }
}

fn is_composite(node: &str) -> bool {
    node.starts_with("!DICompositeType") || node.starts_with("distinct !DICompositeType")
}
