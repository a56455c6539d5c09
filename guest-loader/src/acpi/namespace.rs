//! What the DSDT and the SSDTs declare: devices, and the few of their objects that matter here.
//!
//! No method runs and no condition is tested. So a value is known only if it is a constant, and what is declared
//! under any condition counts as being there.

use alloc::string::String;
use alloc::vec::Vec;

use xomvisor_memory::Region;

use super::Error;
use super::aml::{self, Data, Name, Reader, Segment};
use super::table_set::{HEADER_SIZE, TableSet};
use super::view::View;

const MAX_OBJECTS: usize = 8192;
const MAX_DEPTH: usize = 32;

/// The objects with predefined names that are kept.
const WANTED: [&Segment; 8] =
    [b"_BBN", b"_CID", b"_CPC", b"_CRS", b"_HID", b"_LPI", b"_SEG", b"_STA"];

const ALIAS: u8 = 0x06;
const SCOPE: u8 = 0x10;
const METHOD: u8 = 0x14;
const EXTERNAL: u8 = 0x15;
const EXTENDED: u8 = 0x5b;
const IF: u8 = 0xa0;
const ELSE: u8 = 0xa1;
const WHILE: u8 = 0xa2;
/// These follow [`EXTENDED`].
const MUTEX: u8 = 0x01;
const ACQUIRE: u8 = 0x23;
const FATAL: u8 = 0x32;
const OPERATION_REGION: u8 = 0x80;
const FIELD: u8 = 0x81;
const DEVICE: u8 = 0x82;
const PROCESSOR: u8 = 0x83;
const POWER_RESOURCE: u8 = 0x84;
const THERMAL_ZONE: u8 = 0x85;
const INDEX_FIELD: u8 = 0x86;
const BANK_FIELD: u8 = 0x87;

/// An operation region's address space.
const SYSTEM_MEMORY: u64 = 0;

/// An object's place among all of them. Each comes after its scope.
pub(super) type Id = usize;
const ROOT: Id = 0;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    Scope,
    Device,
    Value,
    Method,
    Alias,
    Region,
}

/// There can be thousands, so its links are narrow. [`ROOT`] ends a list.
#[derive(Clone, Copy)]
struct Object {
    name: Segment,
    kind: Kind,
    parent: u16,
    first_child: u16,
    next_sibling: u16,
    /// Which table has it, where its name ends there, and where its definition does.
    table: u8,
    start: u32,
    end: u32,
}

pub(super) struct Namespace<'a> {
    /// The DSDT, and then the SSDTs.
    pub tables: Vec<View<'a>>,
    objects: Vec<Object>,
}

impl<'a> Namespace<'a> {
    pub fn read(set: &TableSet<'a>) -> Result<Self, Error> {
        let root = Object {
            name: [0; 4],
            kind: Kind::Scope,
            parent: 0,
            first_child: 0,
            next_sibling: 0,
            table: 0,
            start: 0,
            end: 0,
        };
        let mut namespace = Self { tables: Vec::new(), objects: alloc::vec![root] };
        for table in [set.require(b"DSDT")?].into_iter().chain(set.named(b"SSDT")) {
            namespace.tables.push(table);
            namespace.read_terms(Reader(table.after(HEADER_SIZE)?), ROOT, 0)?;
        }
        Ok(namespace)
    }

    /// Most operands are terms themselves, so most opcodes need only be passed over.
    fn read_terms(&mut self, mut code: Reader<'a>, scope: Id, depth: usize) -> Result<(), Error> {
        if depth > MAX_DEPTH {
            return Err(Error::TooMany(code.0.table, "levels"));
        }
        while code.peek().is_some() {
            if code.is_at_name() {
                code.name()?;
                continue;
            }
            if code.data()?.is_some() {
                continue;
            }
            let here = code.0;
            match code.number(1)? as u8 {
                aml::NAME => {
                    let name = code.name()?;
                    let is_large = matches!(code.data()?, Some(Data::Buffer(_) | Data::Package(_)));
                    let is_own = name.segments.last().is_some_and(|last| last[0] != b'_');
                    if is_wanted(name) || is_large && is_own {
                        self.declare(scope, name, Kind::Value, code.0.start)?;
                    }
                }
                METHOD => {
                    let name = code.block()?.name()?;
                    if is_wanted(name) {
                        self.declare(scope, name, Kind::Method, code.0.start)?;
                    }
                }
                ALIAS => {
                    code.name()?;
                    let name = code.name()?;
                    if is_wanted(name) {
                        self.declare(scope, name, Kind::Alias, name.end)?;
                    }
                }
                SCOPE => self.read_scope(code.block()?, scope, depth, Kind::Scope, 0)?,
                IF | ELSE | WHILE => {
                    let block = code.block()?;
                    // Compilers put what is external under `If (Zero)`.
                    if here.bytes[0] != IF || block.peek() != Some(aml::ZERO) {
                        self.read_terms(block, scope, depth + 1)?;
                    }
                }
                EXTERNAL => skip_name_and(&mut code, 2)?,
                EXTENDED => self.read_extended(&mut code, scope, depth)?,
                0x60..=0x6e | 0x70..=0x99 | 0x9c..=0x9f | 0xa3..=0xa5 | 0xcc => {}
                // The comparisons of a Match.
                0x02..=0x05 => {}
                _ => return Err(here.damaged()),
            }
        }
        Ok(())
    }

    fn read_extended(
        &mut self,
        code: &mut Reader<'a>,
        scope: Id,
        depth: usize,
    ) -> Result<(), Error> {
        let here = code.0;
        match code.number(1)? as u8 {
            DEVICE => self.read_scope(code.block()?, scope, depth, Kind::Device, 0),
            PROCESSOR => self.read_scope(code.block()?, scope, depth, Kind::Scope, 6),
            POWER_RESOURCE => self.read_scope(code.block()?, scope, depth, Kind::Scope, 3),
            THERMAL_ZONE => self.read_scope(code.block()?, scope, depth, Kind::Scope, 0),
            FIELD | INDEX_FIELD | BANK_FIELD => code.block().map(drop),
            MUTEX => skip_name_and(code, 1),
            ACQUIRE => skip_name_and(code, 2),
            FATAL => code.take(5).map(drop),
            OPERATION_REGION => {
                let name = code.name()?;
                let space = code.number(1)?;
                if space == SYSTEM_MEMORY && code.integer()?.is_some() && code.integer()?.is_some()
                {
                    self.declare(scope, name, Kind::Region, code.0.start)?;
                }
                Ok(())
            }
            0x02 | 0x12 | 0x13 | 0x1f..=0x2a | 0x30..=0x33 | 0x88 => Ok(()),
            _ => Err(here.damaged()),
        }
    }

    /// `block` has a name, `skipped` further bytes, and then terms.
    fn read_scope(
        &mut self,
        mut block: Reader<'a>,
        outer: Id,
        depth: usize,
        kind: Kind,
        skipped: usize,
    ) -> Result<(), Error> {
        let name = block.name()?;
        block.take(skipped)?;
        let known = if kind == Kind::Scope { self.resolve(outer, name) } else { None };
        let scope = match known {
            Some(scope) => scope,
            None => self.open_scope(self.start_of(outer, name), name.segments)?,
        };
        if kind == Kind::Device && scope != ROOT {
            self.objects[scope].kind = kind;
        }
        self.read_terms(block, scope, depth + 1)
    }

    /// Follows `path` down from `scope`, and makes any scope that is not there yet.
    fn open_scope(&mut self, mut scope: Id, path: &[Segment]) -> Result<Id, Error> {
        for segment in path {
            let found = self.children(scope, segment).next();
            scope = match found {
                Some(child) => child,
                None => self.add(scope, *segment, Kind::Scope, 0..0)?,
            };
        }
        Ok(scope)
    }

    fn declare(&mut self, scope: Id, name: Name, kind: Kind, end: usize) -> Result<(), Error> {
        if let Some((last, path)) = name.segments.split_last() {
            let parent = self.open_scope(self.start_of(scope, name), path)?;
            self.add(parent, *last, kind, name.end..end)?;
        }
        Ok(())
    }

    fn add(
        &mut self,
        parent: Id,
        name: Segment,
        kind: Kind,
        place: core::ops::Range<usize>,
    ) -> Result<Id, Error> {
        let (id, table) = (self.objects.len(), self.tables.len() - 1);
        if id == MAX_OBJECTS || self.ancestry(parent).count() > MAX_DEPTH {
            return Err(Error::TooMany(self.tables[table].table, "objects or levels"));
        }
        let next_sibling = core::mem::replace(&mut self.objects[parent].first_child, id as u16);
        self.objects.push(Object {
            name,
            kind,
            parent: parent as u16,
            first_child: 0,
            next_sibling,
            table: table as u8,
            start: place.start as u32,
            end: place.end as u32,
        });
        Ok(id)
    }

    /// An object, and then each scope around it, up to the root.
    pub fn ancestry(&self, id: Id) -> impl Iterator<Item = Id> {
        let parent = |id: &Id| (*id != ROOT).then(|| self.objects[*id].parent.into());
        core::iter::successors(Some(id), parent)
    }

    /// Each object of one name in a scope. Different conditions can declare several.
    pub fn children(&self, scope: Id, name: &Segment) -> impl Iterator<Item = Id> {
        let link = |id: u16| Some(Id::from(id)).filter(|id| *id != ROOT);
        let first = link(self.objects[scope].first_child);
        core::iter::successors(first, move |id| link(self.objects[*id].next_sibling))
            .filter(move |id| self.objects[*id].name == *name)
    }

    pub fn has(&self, scope: Id, name: &Segment) -> bool {
        self.children(scope, name).next().is_some()
    }

    /// The scope in which a name's first segment is.
    fn start_of(&self, scope: Id, name: Name) -> Id {
        if name.is_absolute { ROOT } else { self.ancestry(scope).nth(name.parents).unwrap_or(ROOT) }
    }

    fn resolve(&self, scope: Id, name: Name) -> Option<Id> {
        let follow = |start| {
            name.segments.iter().try_fold(start, |scope, it| self.children(scope, it).next())
        };
        if name.is_searched() {
            return self.ancestry(scope).find_map(follow);
        }
        follow(self.start_of(scope, name))
    }

    /// The object at a path that is written as text, such as `\_SB.PCI0`.
    pub fn find(&self, path: &[u8]) -> Option<Id> {
        let path = path.strip_prefix(b"\\").unwrap_or(path);
        path.split(|byte| *byte == b'.').try_fold(ROOT, |scope, part| {
            let mut segment = *b"____";
            segment.get_mut(..part.len())?.copy_from_slice(part);
            self.children(scope, &segment).next()
        })
    }

    pub fn all(&self, kind: Kind) -> impl Iterator<Item = Id> {
        (0..self.objects.len()).filter(move |id| self.objects[*id].kind == kind)
    }

    /// An object's path, from the root down.
    pub fn segments(&self, id: Id) -> Vec<Segment> {
        let below_root = self.ancestry(id).filter(|id| *id != ROOT);
        let mut path: Vec<_> = below_root.map(|id| self.objects[id].name).collect();
        path.reverse();
        path
    }

    /// The same as text, without the underscores that pad its segments.
    pub fn path(&self, id: Id) -> String {
        let mut text = String::new();
        for segment in self.segments(id) {
            text.push(if text.is_empty() { '\\' } else { '.' });
            let length = segment.iter().rposition(|letter| *letter != b'_').unwrap_or(0) + 1;
            text.extend(segment[..length].iter().copied().map(char::from));
        }
        text
    }

    /// The table that declares an object which is no scope, and the offset of its name there.
    pub fn place_of_name(&self, id: Id) -> Option<(usize, usize)> {
        let object = self.objects[id];
        Some((object.table.into(), (object.start as usize).checked_sub(size_of::<Segment>())?))
    }

    /// What follows an object's name.
    fn definition(&self, id: Id) -> Option<Reader<'a>> {
        let Object { table, start, end, .. } = self.objects[id];
        let size = end.checked_sub(start)? as usize;
        self.tables[usize::from(table)].part(start as usize, size).ok().map(Reader)
    }

    /// The addresses of an operation region.
    pub fn region(&self, id: Id) -> Option<Region> {
        let mut definition = self.definition(id)?;
        definition.take(1).ok()?;
        Region::new(definition.integer().ok()??, definition.integer().ok()??)
    }

    /// The value of an object in a scope, if it has just one declaration and that gives a constant.
    pub fn constant(&self, scope: Id, name: &Segment) -> Option<Data<'a>> {
        let mut declarations = self.children(scope, name);
        let (id, None) = (declarations.next()?, declarations.next()) else { return None };
        match self.objects[id].kind {
            Kind::Value => self.definition(id)?.data().ok()?,
            Kind::Method => self.result(id),
            _ => None,
        }
    }

    /// What a method returns, if it does nothing but declare at most one constant, and return a constant.
    fn result(&self, method: Id) -> Option<Data<'a>> {
        let mut body = self.definition(method)?;
        body.take(1).ok()?;
        let mut local = None;
        if body.accept(aml::NAME) {
            local = Some((body.name().ok()?.segments, body.data().ok()??));
        }
        if !body.accept(aml::RETURN) {
            return None;
        }
        if !body.is_at_name() {
            return body.data().ok()?;
        }
        let name = body.name().ok()?;
        if let Some((_, data)) =
            local.filter(|(own, _)| name.is_searched() && *own == name.segments)
        {
            return Some(data);
        }
        let Object { kind, parent, name, .. } = self.objects[self.resolve(method, name)?];
        let is_alone = self.children(parent.into(), &name).count() == 1;
        if kind == Kind::Value && is_alone { self.constant(parent.into(), &name) } else { None }
    }

    /// The same, for an integer that is 0 if it is not declared.
    pub fn integer(&self, scope: Id, name: &Segment) -> Option<u64> {
        match self.constant(scope, name) {
            Some(Data::Integer(value)) => Some(value),
            None if !self.has(scope, name) => Some(0),
            _ => None,
        }
    }
}

fn is_wanted(name: Name) -> bool {
    name.segments.last().is_some_and(|last| WANTED.contains(&last))
}

fn skip_name_and(code: &mut Reader, bytes: usize) -> Result<(), Error> {
    code.name()?;
    code.take(bytes).map(drop)
}
