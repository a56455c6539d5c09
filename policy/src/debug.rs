//! Self-hosted debug: the guest may debug EL0, and never EL1.

use crate::fields::MDSCR;

/// Whether a value may be written to MDSCR_EL1. Without KDE, no breakpoint, watchpoint or step
/// exception can be taken from EL1, whatever the other debug registers hold.
pub fn allows_mdscr(value: u64) -> bool {
    !MDSCR::KDE.is_set(value)
}
