#![cfg(test)]

use tidegate_core::access::keys::Caller;
use tidegate_core::access::memory_budget::MemoryBudget;

const MIB: usize = 1 << 20;

#[test]
fn large_bodies_leave_room_for_small_ones_and_one_key_leaves_room_for_others() {
    let mut budget = MemoryBudget::default();
    let mut fill = |key, size| (0..100).filter(|_| budget.claim(Caller::of(key), size)).count();
    assert_eq!([fill("hog", 13 * MIB), fill("hog", 3 * MIB), fill("hog", MIB)], [0, 6, 6]);
    assert_eq!(fill("second", 2 * MIB), 0);
    assert_eq!([fill("second", MIB), fill("third", MIB), fill("fourth", 1)], [2, 2, 0]);
    budget.release(Caller::of("second"), MIB);
    assert!(!budget.claim(Caller::of("hog"), MIB) && budget.claim(Caller::of("second"), MIB));
}
