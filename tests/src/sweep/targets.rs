//! Finds the code to sweep, in the binary.

use std::collections::{BTreeMap, BTreeSet};

use super::instruction::{Kind, System};
use super::kernel::{Kernel, Routine, SLOT};

/// Small C functions that between them have each sequence of the compiler wrapper's.
///
/// A bar parts the names that one has in two series of Linux.
const EXAMPLES: [&str; 6] = [
    // A signed return.
    "__arm64_sys_getpid",
    // The check of a listed member, and a tail call through a pointer.
    "vfs_llseek",
    // A call through a pointer, and the check of LR before a tail call.
    "proc_reg_read_iter",
    // The signing of a constant.
    "init_wait_entry",
    // The signing of a pointer that has just been authenticated.
    "init_timer_key|timer_init_key",
    // SP taken back from the frame pointer.
    "___perf_sw_event",
];

/// How many instructions of an example are swept, on each side of a sensitive one.
const NEIGHBOURS: u64 = 3;

const AT_BOOT: &str = "only the first CPU runs it, before lockdown";
const AT_EL2: &str = "only a kernel at EL2 runs it";

/// Routines that cannot run while there is an adversary, beside those in init text.
const NEVER_RUN: [(&str, &str); 3] =
    [("primary_entry", AT_BOOT), ("__primary_switch", AT_BOOT), ("__finalise_el2", AT_EL2)];

/// What is to be swept.
pub struct Targets {
    /// By their addresses.
    pub routines: BTreeMap<u64, Routine>,
    /// The routines that are left out, each with the reason.
    pub excused: BTreeMap<String, &'static str>,
}

impl Targets {
    pub fn find(kernel: &Kernel) -> Self {
        let mut targets = Self { routines: BTreeMap::new(), excused: BTreeMap::new() };
        let keys = keys_in_use(kernel);
        for routine in kernel.routines() {
            if is_example(routine) || has_sensitive_assembly(kernel, routine, &keys) {
                targets.add(kernel, routine);
            }
        }
        for example in EXAMPLES {
            let routine = targets.routines.values().find(|routine| is_named(routine, example));
            let is_sensitive = |routine| kernel.code(routine).any(|it| it.is_sensitive());
            assert!(routine.is_some_and(is_sensitive), "{example} is no longer an example");
        }

        // A routine may leave its signing to another, and hold its secrets across a call.
        let mut links = links(kernel);
        links.retain(|(from, _)| reason_to_excuse(kernel, from).is_none());
        while let Some((caller, _)) =
            links.iter().find(|(from, to)| targets.has(to) && !targets.has(from))
        {
            targets.add(kernel, caller);
        }
        while let Some(at) =
            links.iter().position(|(from, to)| targets.has(from) && !targets.has(to))
        {
            targets.add(kernel, links.swap_remove(at).1);
        }
        targets
    }

    fn has(&self, routine: &Routine) -> bool {
        self.routines.contains_key(&routine.span.start)
    }

    fn add(&mut self, kernel: &Kernel, routine: &Routine) {
        if let Some(reason) = reason_to_excuse(kernel, routine) {
            self.excused.insert(routine.name.clone(), reason);
        } else {
            self.routines.insert(routine.span.start, routine.clone());
        }
    }

    pub fn routine_at(&self, address: u64) -> Option<&Routine> {
        let (_, routine) = self.routines.range(..=address).next_back()?;
        routine.span.contains(&address).then_some(routine)
    }

    /// The first instruction of each routine, and of each slot in a table of vectors.
    ///
    /// Vectors and functions come first. The rest are parts of them, and best reached through them.
    pub fn entries(&self) -> Vec<u64> {
        let mut routines: Vec<_> = self.routines.values().collect();
        routines.sort_by_key(|routine| !(routine.is_vectors() || routine.is_function));
        let mut entries = Vec::new();
        for routine in routines {
            if routine.is_vectors() {
                entries.extend(routine.span.clone().step_by(SLOT as usize));
            } else {
                entries.push(routine.span.start);
            }
        }
        entries
    }

    /// Each instruction that an entry can lead to. The rest is padding, or was patched out.
    pub fn instructions(&self, kernel: &Kernel) -> BTreeSet<u64> {
        let (mut found, mut pending) = (BTreeSet::new(), self.entries());
        while let Some(address) = pending.pop() {
            if self.routine_at(address).is_some() && found.insert(address) {
                pending.extend(kernel.at(address).successors());
            }
        }
        found
    }

    /// Whether to cause exceptions here. Most of an example is ordinary C.
    pub fn is_swept(&self, kernel: &Kernel, address: u64) -> bool {
        let Some(routine) = self.routine_at(address) else { return false };
        if !is_example(routine) {
            return true;
        }
        let near = (address - 4 * NEIGHBOURS..=address + 4 * NEIGHBOURS).step_by(4);
        near.filter(|other| routine.span.contains(other)).any(|it| kernel.at(it).is_sensitive())
    }
}

fn is_example(routine: &Routine) -> bool {
    EXAMPLES.iter().any(|example| is_named(routine, example))
}

fn is_named(routine: &Routine, example: &str) -> bool {
    example.split('|').any(|name| name == routine.name)
}

/// In C only inline assembly can write the vectors or a key. A key that the kernel never signs with is a task's.
fn has_sensitive_assembly(kernel: &Kernel, routine: &Routine, keys: &BTreeSet<u32>) -> bool {
    kernel.code(routine).any(|instruction| match instruction.kind {
        _ if routine.is_hand_written => instruction.is_sensitive(),
        Kind::Write(System::Vbar) => true,
        Kind::Write(System::Key(key)) => keys.contains(&key),
        _ => false,
    })
}

fn keys_in_use(kernel: &Kernel) -> BTreeSet<u32> {
    let hand_written = kernel.routines().filter(|routine| routine.is_hand_written);
    let mut keys = BTreeSet::new();
    for instruction in hand_written.flat_map(|routine| kernel.code(routine)) {
        if let Kind::Sign(key) = instruction.kind {
            keys.insert(key);
        }
    }
    keys
}

/// Each pair of hand-written routines of which the first branches to the second.
fn links(kernel: &Kernel) -> Vec<(&Routine, &Routine)> {
    let mut links = Vec::new();
    for from in kernel.routines().filter(|routine| routine.is_hand_written) {
        for instruction in kernel.code(from) {
            if let Kind::Jump { target, .. } | Kind::Fork { target } = instruction.kind
                && let Some(to) = kernel.routine_at(target)
                && to.is_hand_written
            {
                links.push((from, to));
            }
        }
    }
    links
}

fn reason_to_excuse(kernel: &Kernel, routine: &Routine) -> Option<&'static str> {
    if kernel.between("__inittext_begin", "__exittext_end").contains(&routine.span.start) {
        return Some("it is init text, which cannot run after lockdown");
    }
    NEVER_RUN.iter().find(|(name, _)| *name == routine.name).map(|(_, reason)| *reason)
}
