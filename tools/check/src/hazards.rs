//! Ordinary C that would fail to authenticate when it runs, as the wrapper's notes show it.

use std::collections::{BTreeSet, HashMap, HashSet};

use xomvisor_cc::notes::{Event, Note, Slot};

use crate::{Binary, Finding};

const MOVED_MEMBER: &str = "moved-member";
const WRONG_TYPE: &str = "wrong-type";
const NO_TARGET: &str = "no-target";

/// The names of the rules.
pub(crate) const RULES: [&str; 3] = [MOVED_MEMBER, WRONG_TYPE, NO_TARGET];

/// The function pointers of a kernel and its modules. One file may store what another calls.
#[derive(Clone, Debug, Default)]
pub struct Pointers {
    /// The types for which some function is signed.
    signed: HashSet<u16>,
    /// The types of the functions that are stored in each place.
    stored: HashMap<Slot, BTreeSet<u16>>,
    /// The types as which each place is called.
    called: HashMap<Slot, BTreeSet<u16>>,
}

impl Pointers {
    /// Adds those of a file.
    pub fn add(&mut self, binary: &Binary) {
        for note in binary.notes() {
            match &note.event {
                Event::Signs { kind } => {
                    self.signed.insert(*kind);
                }
                Event::Stores { slot, kind } => {
                    self.stored.entry(slot.clone()).or_default().insert(*kind);
                }
                Event::Calls { slot, kind } => {
                    self.called.entry(slot.clone()).or_default().insert(*kind);
                }
                _ => {}
            }
        }
    }

    /// The hazards in a file that has been added.
    pub(crate) fn findings(&self, binary: &Binary) -> Vec<Finding> {
        let mut findings = Vec::new();
        for Note { event, symbol, line } in binary.notes() {
            if let Some((rule, detail)) = self.judge(event) {
                findings.push(Finding {
                    symbol: symbol.clone(),
                    offset: 0,
                    rule,
                    detail: if line.is_empty() { detail } else { format!("{line}: {detail}") },
                    accepted: None,
                });
            }
        }
        findings
    }

    /// The rule that something breaks, and what to say of it.
    fn judge(&self, event: &Event) -> Option<(&'static str, String)> {
        match event {
            Event::Moves { member, by } => Some((
                MOVED_MEMBER,
                format!(
                    "{by} moves {member}, which is signed for its address: set it again in the copy"
                ),
            )),
            Event::Mistypes { slot, kind, function } if !self.is_called_as(slot, *kind) => Some((
                WRONG_TYPE,
                format!(
                    "{function} has another type than {}: declare it with exactly that type",
                    slot.name
                ),
            )),
            Event::Calls { slot, kind } if self.has_no_target(slot, *kind) => Some((
                NO_TARGET,
                format!("no function that is stored in {} has the type of this call", slot.name),
            )),
            _ => None,
        }
    }

    /// Whether some call casts what it finds in a place to this type.
    fn is_called_as(&self, slot: &Slot, kind: u16) -> bool {
        self.called.get(slot).is_some_and(|kinds| kinds.contains(&kind))
    }

    /// A member may also be given a function that the notes do not show, such as one that was an
    /// argument. So a call through a member is sure to fail only if no function at all has its type.
    fn has_no_target(&self, slot: &Slot, kind: u16) -> bool {
        let Some(stored) = self.stored.get(slot) else { return false };
        !stored.contains(&kind) && (slot.is_variable || !self.signed.contains(&kind))
    }
}
