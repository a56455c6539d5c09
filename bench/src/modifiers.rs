//! What each modifier costs, and how many others it lets a signed return address pass for.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use anyhow::{Context, Result, ensure};
use serde::Serialize;
use xomvisor::check::Binary;

use crate::counts::Counts;
use crate::guest::{Guest, Mode};
use crate::rig::Rig;
use crate::systems::{Cpu, FULL, NONE};

/// One signing in a trace.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Signing {
    function: u64,
    sp: u64,
    /// The one that the default kernel used.
    modifier: u64,
}

type Key = fn(Signing) -> [u64; 2];

/// Each value of `xomvisor cc --modifier`, and a value that two signings share if they would share that
/// modifier. PARTS gets the benefit of the doubt: no two functions have the same 48-bit number.
pub const SCHEMES: [(&str, Key); 4] = [
    ("sp", |signing| [0, signing.sp]),
    ("parts", |signing| [signing.function, signing.sp & 0xffff]),
    ("function", |signing| [signing.function, signing.sp].map(|part| part & 0xffff_ffff)),
    ("number", |signing| [0, signing.modifier]),
];

/// What signing adds to a call, under each scheme.
pub fn cost_per_call(rig: &Rig) -> Result<BTreeMap<&'static str, Counts>> {
    let mut guest = Guest::boot(rig, &NONE, Cpu::WithFgt, Mode::Count)?;
    let mut count = |name: &str| -> Result<Counts> {
        let (_, counts) =
            guest.count(&format!("./call-{name} call"))?.pop().context("no result")?;
        Ok(counts)
    };
    let unsigned = count("unsigned")?;
    let mut costs = BTreeMap::new();
    for (name, _) in SCHEMES {
        costs.insert(name, count(name)?.since(&unsigned, 1.0));
    }
    Ok(costs)
}

#[derive(Default, Serialize)]
pub struct Sharing {
    pub functions: usize,
    /// The distinct pairs of a function and an SP.
    pub pairs: usize,
    /// For each scheme, the pairs that have the same modifier as another.
    pub shared: BTreeMap<&'static str, usize>,
}

/// Traces the default kernel through its boot and all of the measured work.
pub fn sharing(rig: &Rig) -> Result<Sharing> {
    let mut guest = Guest::boot(rig, &FULL, Cpu::WithFgt, Mode::Trace)?;
    guest.count_all()?;
    let vmlinux = Binary::open(&rig.kernel(&FULL, "vmlinux"))?;
    let starts: Vec<_> = vmlinux.code[0].symbols.iter().map(|(address, _)| *address).collect();
    let running = guest.run("grep -w _stext /proc/kallsyms")?;
    let running = u64::from_str_radix(running.split(' ').next().unwrap_or_default(), 16)?;
    let offset = running.wrapping_sub(vmlinux.code[0].address);

    let signings = guest.snapshots()?.into_iter().flat_map(|snapshot| snapshot.signings);
    let signing = |[place, sp, modifier]: [u64; 3]| {
        let before = starts.partition_point(|start| *start <= place.wrapping_sub(offset));
        Some(Signing { function: starts[..before].last()?.wrapping_add(offset), sp, modifier })
    };
    let trace: BTreeSet<_> = signings.filter_map(signing).collect();
    ensure!(!trace.is_empty(), "the trace is empty");
    Ok(count_sharing(&trace))
}

fn count_sharing(trace: &BTreeSet<Signing>) -> Sharing {
    let shared = |key: Key| {
        let mut users: HashMap<_, BTreeSet<_>> = HashMap::new();
        for signing in trace {
            users.entry(key(*signing)).or_default().insert([signing.function, signing.sp]);
        }
        users.values().map(BTreeSet::len).filter(|count| *count > 1).sum()
    };
    let distinct =
        |key: fn(&Signing) -> [u64; 2]| trace.iter().map(key).collect::<BTreeSet<_>>().len();
    Sharing {
        functions: distinct(|signing| [signing.function, 0]),
        pairs: distinct(|signing| [signing.function, signing.sp]),
        shared: SCHEMES.map(|(name, key)| (name, shared(key))).into(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_scheme_shares_what_it_leaves_out() {
        let pairs = [(4, 0x100), (8, 0x100), (4, 0x1_0100), (4, 0x1_0000_0100)];
        let trace =
            pairs.map(|(function, sp)| Signing { function, sp, modifier: sp | function << 48 });
        let sharing = count_sharing(&trace.into());
        assert_eq!((sharing.functions, sharing.pairs), (2, 4));
        assert_eq!(
            sharing.shared,
            [("sp", 2), ("parts", 3), ("function", 2), ("number", 0)].into()
        );
    }
}
