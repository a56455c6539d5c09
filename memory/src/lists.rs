//! Keeping the room that a list takes in step with its length.

use alloc::vec::Vec;

/// The room that `Vec` takes for its first element. After that it doubles.
const LEAST: usize = 4;

/// Gives back the room that `list` would not have, had it only ever grown. Then the pool's use depends on
/// what is sealed, and not on what once was. Unlike `shrink_to`, this cannot fail: with no room for a
/// copy, the list stays as it is until the next time.
pub(crate) fn trim<T>(list: &mut Vec<T>) {
    let needed = if list.is_empty() { 0 } else { list.len().next_power_of_two().max(LEAST) };
    let mut smaller = Vec::new();
    if needed < list.capacity() && smaller.try_reserve_exact(needed).is_ok() {
        smaller.append(list);
        *list = smaller;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_that_has_shrunk_is_as_one_that_has_only_grown() {
        let grown = |length: u64| {
            let mut list = Vec::new();
            (0..length).for_each(|element| list.push(element));
            list
        };
        for length in 0..70 {
            let mut list = grown(100);
            list.truncate(length as usize);
            trim(&mut list);
            assert_eq!((list.capacity(), &list), (grown(length).capacity(), &grown(length)));
            let home = list.as_ptr();
            trim(&mut list);
            assert_eq!(list.as_ptr(), home, "it is copied only to make it smaller");
        }
    }
}
