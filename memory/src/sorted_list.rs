//! A map whose look-ups are logarithmic, and which can say that the pool is full. `BTreeMap` cannot.

use alloc::vec::Vec;

use crate::Error;

/// The room that `Vec` takes for its first element. After that it doubles.
const LEAST_CAPACITY: usize = 4;

/// Values in the order of their keys, each of which is there once.
pub(crate) struct SortedList<K, V> {
    entries: Vec<(K, V)>,
}

impl<K: Ord + Copy, V> SortedList<K, V> {
    pub const fn new() -> Self {
        Self { entries: Vec::new() }
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    #[cfg(test)]
    pub fn capacity(&self) -> usize {
        self.entries.capacity()
    }

    pub fn iter(&self) -> impl Iterator<Item = &(K, V)> {
        self.entries.iter()
    }

    pub fn get(&self, key: K) -> Option<&V> {
        let index = self.search(key).ok()?;
        Some(&self.entries[index].1)
    }

    pub fn get_mut(&mut self, key: K) -> Option<&mut V> {
        let index = self.search(key).ok()?;
        Some(&mut self.entries[index].1)
    }

    /// The entries whose keys are `key` or lower, the highest first.
    pub fn down_from(&self, key: K) -> impl Iterator<Item = &(K, V)> {
        let count = self.entries.partition_point(|(other, _)| *other <= key);
        self.entries[..count].iter().rev()
    }

    /// Makes room for `count` more entries, which then need no memory.
    pub fn reserve(&mut self, count: usize) -> Result<(), Error> {
        Ok(self.entries.try_reserve(count)?)
    }

    /// Adds or replaces an entry. [`Self::reserve`] must have made room for it.
    pub fn insert(&mut self, key: K, value: V) {
        match self.search(key) {
            Ok(index) => self.entries[index].1 = value,
            Err(index) => self.entries.insert(index, (key, value)),
        }
    }

    /// Takes an entry out, and keeps its room.
    pub fn remove(&mut self, key: K) -> Option<V> {
        let index = self.search(key).ok()?;
        let (_, value) = self.entries.remove(index);
        Some(value)
    }

    /// Gives back the room that the list would not have, had it only ever grown. Then the pool's use
    /// depends on what is sealed, and not on what once was. Unlike `shrink_to`, this cannot fail: with no
    /// room for a copy, the list stays as it is until the next time.
    pub fn trim(&mut self) {
        let needed = match self.entries.len() {
            0 => 0,
            length => length.next_power_of_two().max(LEAST_CAPACITY),
        };
        let mut smaller = Vec::new();
        if needed < self.entries.capacity() && smaller.try_reserve_exact(needed).is_ok() {
            smaller.append(&mut self.entries);
            self.entries = smaller;
        }
    }

    fn search(&self, key: K) -> Result<usize, usize> {
        self.entries.binary_search_by_key(&key, |(other, _)| *other)
    }
}

#[cfg(test)]
mod tests {
    use core::cmp::Ordering;
    use core::sync::atomic::AtomicU32;
    use core::sync::atomic::Ordering::Relaxed;

    use super::*;

    fn grown(length: u64) -> SortedList<u64, u64> {
        let mut list = SortedList::new();
        for key in (0..length).rev() {
            list.reserve(1).unwrap();
            list.insert(key, key + 100);
        }
        list
    }

    #[test]
    fn entries_are_found_by_their_keys_whatever_order_they_came_in() {
        let mut list = grown(5);
        list.insert(1, 7);
        assert_eq!([list.remove(3), list.remove(3)], [Some(103), None]);
        assert_eq!(Vec::from_iter(list.down_from(3).copied()), [(2, 102), (1, 7), (0, 100)]);
        assert_eq!((list.down_from(4).next(), list.get(5)), (Some(&(4, 104)), None));
    }

    #[test]
    fn a_list_that_has_shrunk_is_as_one_that_has_only_grown() {
        for length in 0..70 {
            let mut list = grown(100);
            for key in length..100 {
                list.remove(key);
            }
            list.trim();
            let expected = grown(length).entries;
            assert_eq!((list.entries.capacity(), &list.entries), (expected.capacity(), &expected));
            let home = list.entries.as_ptr();
            list.trim();
            assert_eq!(list.entries.as_ptr(), home, "it is copied only to make it smaller");
        }
    }

    #[test]
    fn room_that_is_reserved_is_there() {
        let mut list = grown(4);
        list.reserve(9).unwrap();
        assert!(list.entries.capacity() >= 13);
        assert_eq!(list.reserve(usize::MAX), Err(Error::NoMemory));
    }

    #[test]
    fn a_look_up_among_16384_keys_takes_no_more_than_16_comparisons() {
        static COMPARISONS: AtomicU32 = AtomicU32::new(0);

        #[derive(Clone, Copy, PartialEq, Eq)]
        struct Counted(u64);

        impl Ord for Counted {
            fn cmp(&self, other: &Self) -> Ordering {
                COMPARISONS.fetch_add(1, Relaxed);
                self.0.cmp(&other.0)
            }
        }

        impl PartialOrd for Counted {
            fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
                Some(self.cmp(other))
            }
        }

        let list = SortedList { entries: (0..16_384).map(|key| (Counted(key), ())).collect() };
        for key in [0, 9_999, 16_383] {
            assert!(list.get(Counted(key)).is_some());
            assert!(COMPARISONS.swap(0, Relaxed) <= 16);
            assert!(list.down_from(Counted(key)).next().is_some());
            assert!(COMPARISONS.swap(0, Relaxed) <= 16);
        }
    }
}
