//! How a block of the SMMUs' tables is split or merged while devices are using it.
//!
//! Break-before-make would abort their DMA, and without it many an SMMU can find a block and a page for one
//! address in its TLB. So the devices are sent to a copy of the tables for that moment. The copy has another
//! ASID, and no entry of a TLB serves both. Only the tables on the way to the block are copied.

use core::sync::atomic::{AtomicU64, Ordering};

use bytemuck::Zeroable;

use crate::table_format::{ENTRIES, LAST_LEVEL, TABLE_OR_PAGE, Table, VALID, span};

/// A table for each level that can have a block, or lead to one.
#[derive(Zeroable)]
pub(crate) struct Detour([Table; LAST_LEVEL as usize]);

impl Detour {
    /// The address of the copy's root.
    pub fn root(&self) -> u64 {
        self.0[0].address()
    }

    /// Copies the table at `level` on the way to `address`, after the table above it.
    pub fn copy(&self, level: u8, address: u64, original: &[AtomicU64]) {
        let table = &self.0[usize::from(level)];
        for (copy, entry) in table.0.iter().zip(original) {
            copy.store(entry.load(Ordering::Relaxed), Ordering::Relaxed);
        }
        if let Some(above) = level.checked_sub(1) {
            let index = (address / span(above)) as usize % ENTRIES;
            let descriptor = table.address() | VALID | TABLE_OR_PAGE;
            self.0[usize::from(above)].0[index].store(descriptor, Ordering::Relaxed);
        }
    }

    #[cfg(test)]
    pub fn tables(&self) -> &[Table] {
        &self.0
    }
}
