//! Keeps a bounded list fair to those who add to it.

use alloc::vec::Vec;

/// Makes room in a list that several owners add to, at the cost of the one that has most of it.
pub(crate) fn remove_oldest_of_busiest<T, K: PartialEq>(entries: &mut Vec<T>, owner: impl Fn(&T) -> K) {
    let share = |entry: &T| entries.iter().filter(|other| owner(other) == owner(entry)).count();
    // Of equals, `max_by_key` gives the last.
    if let Some((position, _)) = entries.iter().enumerate().rev().max_by_key(|(_, entry)| share(entry)) {
        entries.remove(position);
    }
}
