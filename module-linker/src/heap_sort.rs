//! A heap sort that is done in place and a little at a time, so that no step of a link takes long.

use xomvisor_memory::{Error, PagedList};

pub(crate) struct HeapSort<T> {
    /// A heap with the highest value first, and then the values that are in their final places.
    list: PagedList<T>,
    heap_size: usize,
}

impl<T> Default for HeapSort<T> {
    fn default() -> Self {
        Self { list: PagedList::default(), heap_size: 0 }
    }
}

impl<T: Copy + Ord> HeapSort<T> {
    pub fn count(&self) -> usize {
        self.list.count()
    }

    /// All values must be added before the first is placed.
    pub fn add(&mut self, value: T) -> Result<(), Error> {
        self.list.push(value)?;
        let mut index = self.heap_size;
        self.heap_size += 1;
        while index != 0 {
            let parent = (index - 1) / 2;
            if self.list.at(parent) >= value {
                break;
            }
            self.list.swap(parent, index);
            index = parent;
        }
        Ok(())
    }

    /// Moves the highest value of the heap to its final place.
    pub fn place_one(&mut self) {
        let Some(last) = self.heap_size.checked_sub(1) else { return };
        self.list.swap(0, last);
        self.heap_size = last;
        let mut index = 0;
        while let Some(child) = self.higher_child(index)
            && self.list.at(child) > self.list.at(index)
        {
            self.list.swap(index, child);
            index = child;
        }
    }

    /// The list, which is sorted once each value has been placed.
    pub fn into_list(self) -> PagedList<T> {
        self.list
    }

    fn higher_child(&self, parent: usize) -> Option<usize> {
        let children = 2 * parent + 1..self.heap_size.min(2 * parent + 3);
        children.max_by_key(|child| self.list.at(*child))
    }
}

#[cfg(test)]
mod tests {
    use alloc::vec::Vec;

    use super::*;

    #[test]
    fn values_end_up_sorted_whatever_order_they_came_in() {
        for count in [0, 1, 2, 3, 7, 1500] {
            for step in [1, 389, 1008] {
                let mut values = Vec::from_iter((0..count).map(|index: u64| index * step % 1009));
                let mut sort = HeapSort::default();
                for value in &values {
                    sort.add(*value).unwrap();
                }
                for _ in 0..=sort.count() {
                    sort.place_one();
                }
                let list = sort.into_list();
                values.sort_unstable();
                assert_eq!(Vec::from_iter((0..list.count()).map(|index| list.at(index))), values);
            }
        }
    }
}
