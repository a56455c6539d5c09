//! Nodes, with the typed properties and address translation that the loader needs.

use alloc::vec::Vec;

use fdt::node::{FdtNode, NodeProperty};
use xomvisor_memory::Region;

use super::lookup::Lookup;

/// How many 32-bit cells an address and a size take.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Cells {
    /// `#address-cells`.
    pub address: usize,
    /// `#size-cells`.
    pub size: usize,
}

/// The low 64 bits of a big-endian number. PCI keeps only flags above them.
fn number(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0, |value, byte| value << 8 | u64::from(*byte))
}

/// Splits a property into records of `N` numbers of the given widths, in cells.
pub(crate) fn records<const N: usize>(
    value: &[u8],
    widths: [usize; N],
) -> impl Iterator<Item = [u64; N]> {
    let size = widths.iter().sum::<usize>().max(1) * 4;
    value.chunks_exact(size).map(move |mut record| {
        widths.map(|width| number(record.split_off(..width * 4).unwrap_or_default()))
    })
}

impl Cells {
    /// 64 bits for each.
    pub const WIDE: Self = Self { address: 2, size: 2 };

    /// The address and size pairs in a `reg` property.
    pub fn regions(self, reg: &[u8]) -> impl Iterator<Item = Region> {
        records(reg, [self.address, self.size]).filter_map(|[start, size]| Region::new(start, size))
    }

    /// The `reg` property that lists `regions`.
    pub fn encode(self, regions: &[Region]) -> Vec<u8> {
        let number = |value: u64, cells: usize| {
            u128::from(value).to_be_bytes().into_iter().skip(16 - 4 * cells)
        };
        let entry =
            |it: &Region| number(it.start(), self.address).chain(number(it.size(), self.size));
        regions.iter().flat_map(entry).collect()
    }
}

/// A node, with the chain of its parents.
#[derive(Clone, Copy)]
pub struct Node<'a> {
    name: &'a str,
    /// The same node, if the crate has come across it already.
    raw: Option<FdtNode<'a, 'a>>,
    lookup: Lookup<'a>,
    /// The cells of its own addresses.
    outer: Cells,
    parent: Option<&'a Node<'a>>,
}

impl<'a> Node<'a> {
    pub(super) fn root(raw: FdtNode<'a, 'a>, lookup: Lookup<'a>) -> Self {
        let outer = Cells { address: 2, size: 1 };
        let root = Self { name: raw.name, raw: Some(raw), lookup, outer, parent: None };
        Self { outer: root.cells(), ..root }
    }

    /// Its name, with any unit address.
    pub fn name(&self) -> &'a str {
        self.name
    }

    /// Whether it is called `name`, with or without a unit address.
    pub fn is_called(&self, name: &str) -> bool {
        self.name()
            .strip_prefix(name)
            .is_some_and(|rest| rest.is_empty() || rest.starts_with('@') && !name.contains('@'))
    }

    /// Its parent.
    pub fn parent(&self) -> Option<&'a Node<'a>> {
        self.parent
    }

    /// Whether it is the child of the root called `name`.
    pub fn is_top(&self, name: &str) -> bool {
        self.is_called(name) && self.parent.is_some_and(|parent| parent.parent.is_none())
    }

    /// A number that is its own, and is higher for each later node of the same tree.
    pub fn place(&self) -> usize {
        self.lookup.place()
    }

    /// Whether this is its `device_type`.
    pub fn has_type(&self, device_type: &str) -> bool {
        self.string("device_type") == Some(device_type)
    }

    /// Its children.
    pub fn children(&'a self) -> impl Iterator<Item = Node<'a>> {
        let mut outer = None;
        self.lookup.children().map(move |(name, lookup)| {
            let outer = *outer.get_or_insert_with(|| self.cells());
            Node { name, raw: None, lookup, outer, parent: Some(self) }
        })
    }

    /// The same, for a caller that wants all the [`Self::properties`] of many of them.
    pub(crate) fn children_in_full(&'a self) -> impl Iterator<Item = Node<'a>> {
        let raw = self.raw().into_iter().flat_map(FdtNode::children);
        self.children().zip(raw).map(|(mut child, raw)| {
            child.raw = Some(raw);
            child
        })
    }

    fn raw(&self) -> Option<FdtNode<'a, 'a>> {
        let is_this = |raw: &FdtNode| raw.name.as_ptr() == self.name.as_ptr();
        self.raw.or_else(|| self.parent?.raw()?.children().find(is_this))
    }

    /// Its children's names.
    pub fn child_names(&self) -> impl Iterator<Item = &'a str> + use<'a> {
        self.lookup.children().map(|(name, _)| name)
    }

    /// Its first child called `name`.
    pub fn child(&'a self, name: &str) -> Option<Node<'a>> {
        self.children().find(|child| child.is_called(name))
    }

    /// Calls `visit` on it and on everything below it, until that returns something.
    pub fn search<T>(&self, visit: &mut dyn FnMut(&Node) -> Option<T>) -> Option<T> {
        visit(self).or_else(|| self.children().find_map(|child| child.search(visit)))
    }

    /// Calls `visit` on it and on everything below it.
    pub fn walk(&self, visit: &mut dyn FnMut(&Node)) {
        visit(self);
        for child in self.children() {
            child.walk(visit);
        }
    }

    /// Whether `test` holds for it, or for anything below it.
    pub fn any(&self, test: &mut dyn FnMut(&Node) -> bool) -> bool {
        test(self) || self.children().any(|child| child.any(test))
    }

    /// Calls `visit` on the node at `path` below it.
    pub fn at_path<T>(&self, path: &str, visit: &mut dyn FnMut(&Node) -> Option<T>) -> Option<T> {
        let path = path.trim_start_matches('/');
        if path.is_empty() {
            return visit(self);
        }
        let (first, rest) = path.split_once('/').unwrap_or((path, ""));
        self.child(first)?.at_path(rest, visit)
    }

    /// Its properties' names and values.
    pub fn properties(&self) -> impl Iterator<Item = (&'a str, &'a [u8])> + use<'a> {
        self.raw()
            .into_iter()
            .flat_map(FdtNode::properties)
            .map(|property| (property.name, property.value))
    }

    /// A property's bytes.
    pub fn bytes(&self, name: &str) -> Option<&'a [u8]> {
        self.lookup.find(name)
    }

    /// Whether it has a property, even an empty one.
    pub fn has(&self, name: &str) -> bool {
        self.bytes(name).is_some()
    }

    /// A property that holds a string.
    pub fn string(&self, name: &str) -> Option<&'a str> {
        NodeProperty { name: "", value: self.bytes(name)? }.as_str()
    }

    /// A property that holds one or two cells.
    pub fn number(&self, name: &str) -> Option<u64> {
        NodeProperty { name: "", value: self.bytes(name)? }.as_usize().map(|value| value as u64)
    }

    /// Whether it is compatible with `model`.
    pub fn is_compatible(&self, model: &str) -> bool {
        self.is_one_of(&[model])
    }

    /// Whether it is compatible with any of `models`.
    pub fn is_one_of(&self, models: &[&str]) -> bool {
        self.is_in(&[models])
    }

    /// The same, for several lists. Boot spends much of its time here, so this reads the node once.
    pub fn is_in(&self, lists: &[&[&str]]) -> bool {
        let Some(list) = self.bytes("compatible") else { return false };
        list.split(|byte| *byte == 0).any(|entry| {
            lists.iter().any(|models| models.iter().any(|model| entry == model.as_bytes()))
        })
    }

    /// Whether its `status` lets software use it.
    pub fn is_enabled(&self) -> bool {
        matches!(self.string("status"), None | Some("okay" | "ok"))
    }

    /// Whether its DMA sees the CPUs' caches. As in Linux, the nearest node that says either way decides.
    pub fn is_dma_coherent(&self) -> bool {
        if self.has("dma-coherent") {
            return true;
        }
        if self.has("dma-noncoherent") {
            return false;
        }
        self.parent.is_some_and(Node::is_dma_coherent)
    }

    /// The cells of its children's addresses. Like Linux, it looks up the tree for missing counts.
    pub fn cells(&self) -> Cells {
        let count = |name, outer| self.number(name).map_or(outer, |count| count.min(4) as usize);
        Cells {
            address: count("#address-cells", self.outer.address),
            size: count("#size-cells", self.outer.size),
        }
    }

    /// Its `reg` entries, as addresses on its parent's bus.
    pub fn reg(&self) -> impl Iterator<Item = Region> + use<'a> {
        self.outer.regions(self.bytes("reg").unwrap_or_default())
    }

    /// Its `reg` entries as physical addresses, less those that the CPU cannot address.
    pub fn registers(&self) -> impl Iterator<Item = Region> + use<'a> {
        let parent = self.parent;
        self.reg().filter_map(move |region| parent?.to_physical(region))
    }

    /// The physical addresses that a PCI host bridge opens onto its bus, each with whether it is
    /// prefetchable.
    pub fn windows(&self) -> impl Iterator<Item = (Region, bool)> + use<'a> {
        const PREFETCHABLE: u64 = 1 << 30;
        let parent = self.parent;
        let own = self.cells();
        // A PCI address is a cell of flags, and then 64 bits.
        let flags = own.address.saturating_sub(2);
        let widths = [flags, own.address - flags, self.outer.address, own.size];
        records(self.bytes("ranges").unwrap_or_default(), widths).filter_map(
            move |[flags, _, start, size]| {
                Some((parent?.to_physical(Region::new(start, size)?)?, flags & PREFETCHABLE != 0))
            },
        )
    }

    /// Its `ranges`: the address on its own bus, and the region on its parent's.
    fn ranges(&self) -> impl Iterator<Item = (u64, Region)> + use<'a> {
        let own = self.cells();
        let outer = self.outer;
        records(self.bytes("ranges").unwrap_or_default(), [own.address, outer.address, own.size])
            .filter_map(|[inner, outer, size]| Some((inner, Region::new(outer, size)?)))
    }

    /// Translates a region on this node's bus.
    fn to_physical(self, region: Region) -> Option<Region> {
        let Some(parent) = self.parent else { return Some(region) };
        if self.bytes("ranges")?.is_empty() {
            return parent.to_physical(region);
        }
        let outer = self.ranges().find_map(|(inner, window)| {
            let start = window.start().checked_add(region.start().checked_sub(inner)?)?;
            let moved = Region::new(start, region.size())?;
            if window.contains(moved) { Some(moved) } else { None }
        });
        parent.to_physical(outer?)
    }
}
