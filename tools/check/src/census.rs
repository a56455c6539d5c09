//! How many of a kernel's indirect branches authenticate, and how many targets each can reach.
//!
//! It counts only what outlives lockdown. A target is any function that is signed for a call's modifier
//! anywhere, or that can be moved to it from another modifier. That is an upper bound for a member, whose
//! signature also holds its address.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, Result};
use object::elf::RelocationType;
use object::{Object, ObjectSection, RelocationFlags};
use xomvisor_support::kernel_file;

use crate::Binary;
use crate::a64;
use crate::instruction::{self, imm16_of};
use crate::sites::{self, Modifier, Site};

/// `R_AARCH64_AUTH_RELATIVE`, and the parts of the word in its place.
const SIGNED_POINTER: RelocationType = RelocationType(0x411);
const BOUND: u64 = 1 << 63;
const KEY: u64 = 0b11 << 60;

/// The counts for one `vmlinux`.
#[derive(Clone, Debug, Default)]
pub struct Census {
    /// Branches that authenticate.
    pub authenticated: usize,
    /// Switches and veneers, which go only where constants say.
    pub fixed: usize,
    /// Other `br`.
    pub plain_jumps: usize,
    /// `blr`.
    pub plain_calls: usize,
    /// The distinct modifiers, or kCFI's types, that branches have.
    pub discriminators: usize,
    /// For each branch that is checked either way, how many targets it can reach, in order.
    pub reach: Vec<usize>,
}

impl Census {
    /// Counts a kernel with signed function pointers, or one with kCFI.
    pub fn of(vmlinux: &[u8]) -> Result<Self> {
        let binary = Binary::parse(vmlinux)?;
        let elf = kernel_file::parse_elf(vmlinux)?;
        let freed = [".init.text", ".exit.text"].map(|name| elf.section_by_name(name));
        let lasts = |address: u64| {
            !freed.iter().flatten().any(|it| address.wrapping_sub(it.address()) < it.size())
        };

        let mut census = Self::default();
        // One graph is by modifier. The other is by kCFI's hash, for a kernel in which no branch authenticates.
        let mut graph = Graph::default();
        let mut hashes = Graph::default();
        for (target, modifier) in initialisers(&elf)?.into_iter().filter(|(it, _)| lasts(*it)) {
            graph.targets.entry(modifier).or_default().insert(target);
        }
        for code in &binary.code {
            for (start, bytes) in code.functions() {
                for (_, site) in sites::function(bytes, start, binary.has_one_key()) {
                    match site {
                        Site::Constant(target, modifier) if lasts(target) => {
                            graph.targets.entry(modifier).or_default().insert(target);
                        }
                        Site::Move(from, to) => {
                            graph.moves.insert((from, to));
                        }
                        _ if lasts(start) => census.count(site, &mut graph),
                        _ => {}
                    }
                }
                // kCFI puts the hash of a function's type in the word before it.
                if lasts(start)
                    && let Some(before) = (start - code.address).checked_sub(4)
                {
                    let hash = instruction::words(&code.bytes[before as usize..][..4])[0];
                    hashes.targets.entry(hash).or_default().insert(start);
                    hashes.branches.extend(kcfi_checks(bytes));
                }
            }
        }
        (census.discriminators, census.reach) =
            if graph.branches.is_empty() { hashes.measure() } else { graph.measure() };
        Ok(census)
    }

    fn count(&mut self, site: Site, graph: &mut Graph<Modifier>) {
        match site {
            Site::Branch { modifier, .. } => {
                self.authenticated += 1;
                graph.branches.push(modifier);
            }
            Site::Fixed => self.fixed += 1,
            Site::Plain { links: true } => self.plain_calls += 1,
            Site::Plain { links: false } | Site::Loose => self.plain_jumps += 1,
            _ => {}
        }
    }

    /// The number of targets of the median branch, and of the worst.
    pub fn median_and_worst(&self) -> Option<(usize, usize)> {
        Some((*self.reach.get(self.reach.len() / 2)?, *self.reach.last()?))
    }
}

/// Where each kind of pointer can lead.
struct Graph<Kind> {
    branches: Vec<Kind>,
    targets: BTreeMap<Kind, BTreeSet<u64>>,
    moves: BTreeSet<(Kind, Kind)>,
}

impl<Kind> Default for Graph<Kind> {
    fn default() -> Self {
        Self { branches: Vec::new(), targets: BTreeMap::new(), moves: BTreeSet::new() }
    }
}

impl<Kind: Copy + Ord> Graph<Kind> {
    /// The number of kinds that branches have, and each branch's number of targets.
    fn measure(mut self) -> (usize, Vec<usize>) {
        let total = |graph: &Self| graph.targets.values().map(BTreeSet::len).sum::<usize>();
        loop {
            let before = total(&self);
            for (from, to) in &self.moves {
                let moved = self.targets.get(from).cloned().unwrap_or_default();
                self.targets.entry(*to).or_default().extend(moved);
            }
            if total(&self) == before {
                break;
            }
        }
        let reach = |kind| self.targets.get(kind).map_or(0, BTreeSet::len);
        let mut reach: Vec<_> = self.branches.iter().map(reach).collect();
        reach.sort_unstable();
        (self.branches.iter().collect::<BTreeSet<_>>().len(), reach)
    }
}

/// The function pointers that the kernel signs at boot.
fn initialisers(elf: &kernel_file::Elf) -> Result<Vec<(u64, Modifier)>> {
    let (image, base) = kernel_file::flatten(elf)?;
    let mut pointers = Vec::new();
    for (place, relocation) in elf.dynamic_relocations().into_iter().flatten() {
        if relocation.flags() != (RelocationFlags::Elf { r_type: SIGNED_POINTER }) {
            continue;
        }
        let word = image.get(place.wrapping_sub(base) as usize..).and_then(<[u8]>::first_chunk);
        let schema = u64::from_le_bytes(*word.context("a relocation is outside the kernel")?);
        let kind = if schema & BOUND == 0 { Modifier::Type } else { Modifier::Member };
        if schema & KEY == 0 {
            pointers.push((relocation.addend().cast_unsigned(), kind((schema >> 32) as u16)));
        }
    }
    Ok(pointers)
}

/// The hash that each of kCFI's checks wants. It loads a word, makes the hash with two `movk`, and compares.
fn kcfi_checks(code: &[u8]) -> Vec<u32> {
    let mut hashes = Vec::new();
    for &[load, low, high] in instruction::words(code).array_windows() {
        if a64::LOAD_WORD_BEFORE.matches(load)
            && a64::MOVK_32_AT_0.matches(low)
            && a64::MOVK_32_AT_16.matches(high)
        {
            hashes.push(imm16_of(low) | imm16_of(high) << 16);
        }
    }
    hashes
}
