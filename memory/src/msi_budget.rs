//! The share of the pool that MSIs may take. What they take never goes back, since hardware may still
//! use it. So without a limit the guest could leave nothing for lockdown or for modules.

use alloc::vec::Vec;

use xomvisor_abi::PAGE_SIZE;

use crate::{Error, Region};

/// The sizes of the blocks that stage 2 splits to give a page a kind of its own.
const BLOCK_SIZES: [u64; 2] = [1 << 30, 2 << 20];
/// Splitting one takes a page for the new table. The second page covers the lists that record it.
const SPLIT_COST: u64 = 2 * PAGE_SIZE;

/// One budget serves every ITS and every redistributor.
pub struct MsiBudget {
    left: u64,
    /// The size and the index of each block that has been split for a table of LPIs.
    split: Vec<(u64, u64)>,
}

impl MsiBudget {
    /// Three quarters of a pool that has `free` bytes.
    pub fn share_of(free: u64) -> Self {
        Self { left: free / 4 * 3, split: Vec::new() }
    }

    /// The bytes that are left.
    pub fn left(&self) -> u64 {
        self.left
    }

    /// Runs `allocate` if `cost` bytes are left, and takes them if it succeeds.
    pub(crate) fn pay<T>(
        &mut self,
        cost: u64,
        allocate: impl FnOnce() -> Result<T, Error>,
    ) -> Result<T, Error> {
        let left = self.left.checked_sub(cost).ok_or(Error::MsiBudget)?;
        let allocated = allocate()?;
        self.left = left;
        Ok(allocated)
    }

    /// Makes room in `list` for one more item.
    pub(crate) fn reserve<T>(&mut self, list: &mut Vec<T>) -> Result<(), Error> {
        if list.len() < list.capacity() {
            return Ok(());
        }
        let more = list.len().max(4);
        self.pay((more * size_of::<T>()) as u64, || Ok(list.try_reserve_exact(more)?))
    }

    /// Runs `lend`, which gives `table` to the redistributors, if the budget covers the blocks that this
    /// may split. Each block is paid for once.
    pub fn pay_for_lpi_table(
        &mut self,
        table: Region,
        lend: impl FnOnce() -> Result<(), Error>,
    ) -> Result<(), Error> {
        let mut new = Vec::new();
        for size in BLOCK_SIZES {
            for index in table.start() / size..table.end().div_ceil(size) {
                if !self.split.contains(&(size, index)) {
                    new.try_reserve(1)?;
                    new.push((size, index));
                }
            }
        }
        self.split.try_reserve(new.len())?;
        let cost = new.len() as u64 * SPLIT_COST;
        let outcome = self.pay(cost, lend);
        // The pool can run out halfway, and the blocks that were split by then stay so.
        if outcome == Err(Error::NoMemory) {
            self.left -= cost;
        }
        outcome?;
        self.split.extend(new);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn all_the_room_in_a_list_is_paid_for_before_it_is_used() {
        let mut budget = MsiBudget::share_of(4096);
        let mut list = Vec::new();
        for item in 0..100_u64 {
            budget.reserve(&mut list).unwrap();
            assert!(list.len() < list.capacity());
            assert_eq!(budget.left(), 3072 - 8 * list.capacity() as u64);
            list.push(item);
        }
    }
}
