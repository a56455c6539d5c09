//! A list that can be long, and yet never needs much of the pool in one piece.
//!
//! The pool rounds each size up to a power of two, and after some use has few large blocks left.

use alloc::vec::Vec;
use core::cmp::Ordering;

use xomvisor_abi::PAGE_SIZE;

use crate::Error;

/// The room that a page of the list starts with. It doubles until the page is whole.
const LEAST_CAPACITY: usize = 4;

/// Values in the order in which they were added.
pub struct PagedList<T> {
    /// All but the last are full.
    pages: Vec<Vec<T>>,
    len: usize,
}

impl<T> Default for PagedList<T> {
    fn default() -> Self {
        Self { pages: Vec::new(), len: 0 }
    }
}

impl<T: Copy> PagedList<T> {
    const PER_PAGE: usize = PAGE_SIZE as usize / size_of::<T>();

    /// How many values it has.
    pub fn count(&self) -> usize {
        self.len
    }

    /// Adds a value at the end.
    pub fn push(&mut self, value: T) -> Result<(), Error> {
        let number = self.len / Self::PER_PAGE;
        if number == self.pages.len() {
            self.pages.try_reserve(1)?;
            self.pages.push(Vec::new());
        }
        let page = &mut self.pages[number];
        if page.len() == page.capacity() {
            let capacity = (2 * page.len()).clamp(LEAST_CAPACITY, Self::PER_PAGE);
            page.try_reserve_exact(capacity - page.len())?;
        }
        page.push(value);
        self.len += 1;
        Ok(())
    }

    /// The value at an index below [`Self::count`].
    pub fn at(&self, index: usize) -> T {
        self.pages[index / Self::PER_PAGE][index % Self::PER_PAGE]
    }

    /// Exchanges the values at two such indices.
    pub fn swap(&mut self, first: usize, second: usize) {
        for (index, value) in [(first, self.at(second)), (second, self.at(first))] {
            self.pages[index / Self::PER_PAGE][index % Self::PER_PAGE] = value;
        }
    }

    /// A binary search of a sorted list. `compare` says how a value stands to the one that is wanted.
    pub(crate) fn find(&self, compare: impl Fn(&T) -> Ordering) -> Option<T> {
        let ends_too_soon = |page: &Vec<T>| page.last().is_some_and(|last| compare(last).is_lt());
        let page = self.pages.get(self.pages.partition_point(ends_too_soon))?;
        let index = page.binary_search_by(&compare).ok()?;
        Some(page[index])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn even_numbers(count: u32) -> PagedList<[u32; 3]> {
        let mut list = PagedList::default();
        for number in 0..count {
            list.push([2 * number; 3]).unwrap();
        }
        list
    }

    #[test]
    fn each_value_is_found_and_none_between_them() {
        for count in [0, 1, 341, 342, 1000] {
            let list = even_numbers(count);
            assert_eq!(list.count(), count as usize);
            for wanted in 0..2 * count + 2 {
                let is_there = wanted % 2 == 0 && wanted < 2 * count;
                let found = list.find(|value| value[0].cmp(&wanted));
                assert_eq!(found, if is_there { Some([wanted; 3]) } else { None });
            }
        }
    }

    #[test]
    fn no_part_outgrows_a_page_and_a_short_list_takes_little() {
        let rooms = |count| Vec::from_iter(even_numbers(count).pages.iter().map(Vec::capacity));
        assert_eq!([rooms(1), rooms(4), rooms(5), rooms(9)], [[4], [4], [8], [16]]);
        assert_eq!(rooms(683), [341, 341, 4]);
    }

    #[test]
    fn values_can_be_swapped_between_pages() {
        let mut list = even_numbers(700);
        list.swap(1, 699);
        assert_eq!([0, 1, 698, 699].map(|index| list.at(index)[0]), [0, 1398, 1396, 2]);
    }
}
