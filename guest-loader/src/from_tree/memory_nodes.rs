//! RAM, and the regions that are reserved.

use alloc::vec::Vec;

use xomvisor_abi::PAGE_SIZE;
use xomvisor_memory::Region;

use crate::machine::{Error, MAX_REGIONS, Memory, join};
use crate::tree::{Node, Tree};

/// Reads both.
pub fn read_memory(tree: &Tree) -> Result<Memory, Error> {
    let (reserved, no_map) = read_reserved(tree)?;
    Ok(Memory { ram: ram(&tree.root())?, reserved, no_map })
}

/// The reserved regions, and those of them that must not be mapped, even for speculation.
pub(crate) fn read_reserved(tree: &Tree) -> Result<(Vec<Region>, Vec<Region>), Error> {
    let root = tree.root();
    let list = root.child("reserved-memory");
    let carve_outs = || list.iter().flat_map(Node::children).filter(Node::is_enabled);
    let reserved = at_most(tree.reservations().chain(carve_outs().flat_map(|node| node.reg())))?;
    let no_map = carve_outs().filter(|node| node.has("no-map")).flat_map(|node| node.reg());
    Ok((reserved, no_map.collect()))
}

fn at_most(regions: impl Iterator<Item = Region>) -> Result<Vec<Region>, Error> {
    let regions: Vec<_> = regions.take(MAX_REGIONS + 1).collect();
    if regions.len() > MAX_REGIONS { Err(Error::TooManyRegions) } else { Ok(regions) }
}

pub(crate) fn ram(root: &Node) -> Result<Vec<Region>, Error> {
    let nodes = root.children().filter(|node| node.has_type("memory") && node.is_enabled());
    let mut banks = at_most(nodes.flat_map(|node| node.reg()))?;
    join(&mut banks);
    let whole_pages = |bank: Region| {
        let start = bank.start().next_multiple_of(PAGE_SIZE);
        Region::new(start, (bank.end() / PAGE_SIZE * PAGE_SIZE).checked_sub(start)?)
    };
    banks = banks.into_iter().filter_map(whole_pages).filter(|bank| bank.size() != 0).collect();
    if banks.is_empty() { Err(Error::NoRam) } else { Ok(banks) }
}
