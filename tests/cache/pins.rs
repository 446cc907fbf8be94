//! Entries that are not evicted for room.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use checache::{Admission, Cause};

use crate::support::*;

/// Keys under the first number are pinned. The second counts the tests.
fn with_pins(builder: checache::Builder<u64, u64>, below: u64) -> (Numbers, Arc<[AtomicU64; 2]>) {
    let shared = Arc::new([below, 0].map(AtomicU64::new));
    let state = Arc::clone(&shared);
    let is_pinned =
        move |&key: &u64, _: &u64| (state[1].fetch_add(1, Relaxed), key < state[0].load(Relaxed)).1;
    (builder.pinned(is_pinned).build().unwrap(), shared)
}

#[test]
fn pinned_entries_outlast_any_traffic_whenever_they_were_pinned() {
    for_every_shape(|shape| {
        for at_first in [0, 1500] {
            let (cache, state) = with_pins(shape.builder(2000), at_first);
            (0..2000).for_each(|key| _ = cache.insert(key, 0));
            state[0].store(1500, Relaxed);
            (2000..5000).for_each(|key| assert!(cache.force_insert(key, 0).is_stored()));
            assert!((0..1500).all(|key| cache.contains_key(&key)) && cache.len() == 2000);
            cache.check_invariants();
        }
    });
}

#[test]
fn when_all_is_pinned_an_insert_is_refused_after_a_short_search() {
    for_every_shape(|shape| {
        for at_first in [0, u64::MAX] {
            let (cache, state) = with_pins(shape.builder(5000), at_first);
            (0..5000).for_each(|key| _ = cache.insert(key, 0));
            state[0].store(u64::MAX, Relaxed);
            for key in 5000..5030 {
                state[1].store(0, Relaxed);
                assert_eq!(cache.force_insert(key, 0), Admission::AllPinned);
                assert!(state[1].load(Relaxed) < 1000);
            }
            assert_eq!(
                (cache.stats().refusals(), cache.stats().evictions(Cause::Capacity)),
                (30, 0)
            );
            state[0].store(0, Relaxed);
            (6000..7000).for_each(|key| assert!(cache.force_insert(key, 0).is_stored()));
            cache.check_invariants();
        }
    });
}

#[test]
fn the_one_entry_that_is_free_again_is_found() {
    for_every_shape(|shape| {
        let (cache, state) = with_pins(shape.builder(1000), u64::MAX);
        (0..1000).for_each(|key| _ = cache.insert(key, 0));
        state[0].store(999, Relaxed);
        assert!((0..50).any(|_| cache.force_insert(2000, 0).is_stored()));
        assert!(!cache.contains_key(&999));
    });
}

#[test]
fn an_entry_that_cannot_fit_beside_the_pins_evicts_nothing() {
    for_every_shape(|shape| {
        let (cache, _) = with_pins(shape.builder(100).weigher(|_, &value| value), 6);
        (0..10).for_each(|key| _ = cache.insert(key, 10));
        assert_eq!((cache.force_insert(10, 41), cache.len()), (Admission::AllPinned, 10));
        assert_eq!((cache.force_insert(10, 40), cache.len()), (Admission::Stored, 7));
        assert_eq!((cache.insert(10, 41), cache.get(&10)), (Admission::AllPinned, None));
    });
}

#[test]
fn a_smaller_capacity_takes_pinned_entries_last() {
    for_every_shape(|shape| {
        let (cache, state) = with_pins(shape.builder(1000), 0);
        (0..1000).for_each(|key| _ = cache.insert(key, 0));
        state[0].store(600, Relaxed);
        for capacity in [600, 10] {
            cache.set_capacity(capacity);
            assert!(cache.len() as u64 == capacity && cache.iter().all(|(key, _)| key < 600));
            cache.check_invariants();
        }
    });
}

#[test]
fn a_pinned_entry_may_grow_into_all_the_room_that_is_not_pinned() {
    for_every_shape(|shape| {
        let builder = shape.builder(10).weigher(|_, &weight| weight).pinned(|&key, _| key == 0);
        let cache: Numbers = builder.build().unwrap();
        (0..2).for_each(|key| _ = cache.insert(key, 5));
        assert!(cache.insert(0, 10).is_stored());
        assert_eq!(contents(&cache), [(0, 10)]);
    });
}

#[test]
fn an_entry_that_is_overwritten_by_a_free_value_is_room_at_once() {
    for_every_shape(|shape| {
        let cache: Numbers = shape.builder(2000).pinned(|_, &value| value == 1).build().unwrap();
        (0..2000).for_each(|key| _ = cache.insert(key, 1));
        cache.insert(1000, 0);
        assert!(cache.force_insert(2000, 0).is_stored() && !cache.contains_key(&1000));
    });
}
