//! The audit of a binary's use of pointer authentication.
//!
//! It follows values through the registers. In a kernel or a module it does so by this rule: wherever
//! interrupts may be on, and across any load or store, only x16, x17, LR, SP and the flags keep their
//! values, and the adversary sees them all, unless an exception there is fatal.

mod flaw;
mod flow;
mod shapes;
mod step;
mod values;
mod vectors;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

pub use self::flaw::Flaw;
use self::flow::Outcome;
use self::vectors::{KERNEL_SLOTS, SLOT_SIZE, SLOTS};
use crate::binary::{Binary, Code};
use crate::instruction;
use crate::sites::{self, Site};

/// What the audit knows of a whole binary.
struct Layout {
    /// Whether the adversary can cause exceptions in it, and change their frames.
    has_exceptions: bool,
    /// Whether C signs its listed members by inline assembly, and not by way of the wrapper.
    has_accessors: bool,
    rodata: Range<u64>,
    setter: Range<u64>,
    /// The code in which the vectors make a synchronous exception fatal.
    entry: Range<u64>,
}

/// Runs of instructions that have addresses of their own, and so can branch to each other.
struct Text<'a>(&'a [Code]);

impl Text<'_> {
    fn code_at(&self, address: u64) -> Option<&Code> {
        self.0.iter().find(|code| code.range().contains(&address))
    }

    fn word(&self, address: u64) -> Option<u32> {
        let code = self.code_at(address)?;
        let bytes = code.bytes[(address - code.address) as usize..].first_chunk()?;
        Some(u32::from_le_bytes(*bytes))
    }

    /// From the symbol that holds an address to the next one.
    fn function_at(&self, address: u64) -> Range<u64> {
        let Some(code) = self.code_at(address) else { return 0..0 };
        let next = code.symbols.partition_point(|(start, _)| *start <= address);
        let start = next.checked_sub(1).map_or(code.address, |index| code.symbols[index].0);
        start..code.symbols.get(next).map_or(code.range().end, |(end, _)| *end)
    }
}

/// The flaws in each of a binary's runs of code, in order of address.
pub fn flaws(binary: &Binary) -> Vec<Vec<(u64, Flaw)>> {
    // A kernel's runs of code are examined together. In an object file each section's addresses start
    // at zero, so each is examined alone.
    let size = if binary.is_protected_kernel() { binary.code.len() } else { 1 };
    let mut all = Vec::new();
    for codes in binary.code.chunks(size) {
        let flaws = examine(binary, &Text(codes));
        for code in codes {
            all.push(flaws.iter().filter(|(at, _)| code.range().contains(at)).copied().collect());
        }
    }
    all
}

fn examine(binary: &Binary, text: &Text) -> BTreeSet<(u64, Flaw)> {
    let mut flaws = BTreeSet::new();
    let tables = binary.vector_tables();
    let layout = Layout {
        has_exceptions: binary.is_protected_kernel() || binary.is_current_module(),
        has_accessors: !binary.has_signed_branches(),
        rodata: binary.rodata(),
        setter: binary.setter(),
        entry: check_vectors(text, &tables, &mut flaws),
    };

    let outcomes = follow_every_way_in(text, &layout, &tables);
    // For each branch through a register: whether, from every way in, it goes only where constants say.
    let mut is_fixed = BTreeMap::new();
    for outcome in ways_in(&outcomes) {
        flaws.extend(&outcome.flaws);
        for (address, here) in &outcome.indirect {
            *is_fixed.entry(*address).or_insert(true) &= here;
        }
    }
    for code in text.0 {
        if binary.has_signed_branches() {
            check_sites(binary, code, &is_fixed, &mut flaws);
        }
        if layout.has_exceptions {
            check_shapes(code, &mut flaws);
        }
    }
    flaws
}

/// What each function, and each slot of the vector `tables`, leads to.
fn follow_every_way_in(text: &Text, layout: &Layout, tables: &[u64]) -> BTreeMap<u64, Outcome> {
    let mut outcomes = BTreeMap::new();
    let is_in_table =
        |address: u64| tables.iter().any(|table| address.wrapping_sub(*table) < SLOTS * SLOT_SIZE);
    for (start, bytes) in text.0.iter().flat_map(Code::functions) {
        if !bytes.is_empty() && !is_in_table(start) {
            let function = start..start.saturating_add(bytes.len() as u64);
            outcomes.insert(start, flow::examine(text, layout, function, flow::on_call(layout)));
        }
    }
    for (start, slot) in slots(tables, SLOTS) {
        let state = vectors::on_exception(slot);
        outcomes.insert(start, flow::examine(text, layout, start..start + SLOT_SIZE, state));
    }
    outcomes
}

/// Judges each place that branches through a register, or signs a function pointer.
fn check_sites(
    binary: &Binary,
    code: &Code,
    is_fixed: &BTreeMap<u64, bool>,
    flaws: &mut BTreeSet<(u64, Flaw)>,
) {
    let is_in_kernel = binary.is_protected_kernel() || binary.is_module();
    for (start, bytes) in code.functions() {
        for (address, site) in sites::function(bytes, start, binary.has_one_key()) {
            let flaw = match site {
                Site::Plain { .. } if is_fixed.get(&address) == Some(&true) => continue,
                Site::Plain { .. } => Flaw::PlainBranch,
                Site::Loose => Flaw::WeakBranch,
                // Only in a kernel must a branch keep out of the lower half.
                Site::Branch { is_confined: false, .. } if is_in_kernel => Flaw::WeakBranch,
                Site::Oracle => Flaw::SignsAddress,
                Site::WrongSpace => Flaw::WrongModifier,
                _ => continue,
            };
            flaws.insert((address, flaw));
        }
    }
}

/// The first `count` slots of each table, each with its number.
fn slots(tables: &[u64], count: u64) -> impl Iterator<Item = (u64, u64)> {
    tables
        .iter()
        .flat_map(move |table| (0..count).map(move |slot| (table + slot * SLOT_SIZE, slot)))
}

/// Returns the code in which every table makes a synchronous exception fatal.
fn check_vectors(text: &Text, tables: &[u64], flaws: &mut BTreeSet<(u64, Flaw)>) -> Range<u64> {
    let entry = tables.first().and_then(|table| vectors::fatal_range(text, *table));
    for (address, slot) in slots(tables, KERNEL_SLOTS) {
        let is_synchronous = slot % 4 == 0;
        let has_range = entry.is_some() && vectors::fatal_range(text, address) == entry;
        if !vectors::halts_if_marked(text, address) || is_synchronous && !has_range {
            flaws.insert((address, Flaw::OpenVector));
        }
    }
    entry.unwrap_or_default()
}

/// Leaves out each function that is only ever reached as a part of a routine, since it has been
/// examined with what that gives it.
fn ways_in(outcomes: &BTreeMap<u64, Outcome>) -> Vec<&Outcome> {
    let parts: BTreeSet<_> = outcomes.values().flat_map(|outcome| &outcome.followed).collect();
    let mut pending: Vec<_> = outcomes.keys().filter(|start| !parts.contains(start)).collect();
    let mut starts: BTreeSet<_> = pending.iter().copied().collect();
    while let Some(start) = pending.pop() {
        for callee in &outcomes[start].called {
            if outcomes.contains_key(callee) && starts.insert(callee) {
                pending.push(callee);
            }
        }
    }
    starts.into_iter().map(|start| &outcomes[start]).collect()
}

fn check_shapes(code: &Code, flaws: &mut BTreeSet<(u64, Flaw)>) {
    let words = instruction::words(&code.bytes);
    for index in 0..words.len() {
        if shapes::has_late_check(&words[index..]) {
            flaws.insert((code.address.wrapping_add(4 * index as u64), Flaw::LateCheck));
        }
    }
    for (start, bytes) in code.whole_functions() {
        if shapes::falls_through(&instruction::words(bytes)) {
            flaws.insert((start + (bytes.len() as u64).saturating_sub(4), Flaw::FallsThrough));
        }
    }
}
