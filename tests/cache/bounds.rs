//! Promises 1 and 2: the capacity is never passed, and shards do not show.

use checache::{Admission, Cause};

use crate::support::*;

#[test]
fn churn_on_a_few_keys_does_not_stall_eviction() {
    for_every_shape(|shape| {
        let cache = shape.weighted(300);
        on_threads(4, &|thread| {
            let mut random = fastrand::Rng::with_seed(thread);
            for step in 0..1500 {
                let weight = random.u64(1..40);
                match (thread % 2, random.bool()) {
                    (0, true) => _ = cache.force_insert(random.u64(..4), weight),
                    (0, false) => _ = cache.remove(&random.u64(..4)),
                    _ => _ = cache.force_insert(thread << 32 | step, weight),
                }
            }
        });
        cache.check_invariants();
        assert!(cache.weight() <= 300);
        assert_eq!(cache.weight(), cache.iter().map(|(_, weight)| weight).sum::<u64>());
        cache.force_insert(9, 300);
        assert_eq!(contents(&cache), [(9, 300)], "all of the room can still be had");
    });
}

#[test]
fn a_tiny_cache_never_passes_its_capacity() {
    for_every_shape(|shape| {
        for capacity in 1..=3 {
            let cache = shape.cache(capacity);
            for key in 0..2000 {
                (0..key % 4).for_each(|_| _ = cache.get(&key));
                cache.insert(key, key);
                assert_eq!(cache.len() as u64, capacity.min(key + 1));
            }
            cache.check_invariants();
        }
    });
}

#[test]
fn a_cache_holds_as_many_keys_as_its_capacity() {
    for_every_shape(|shape| {
        for capacity in [1, 2, 3, 17, 128, 257, 3000] {
            let cache = shape.cache(capacity);
            (0..capacity).for_each(|key| assert_eq!(cache.insert(key, !key), Admission::Stored));
            (0..capacity).for_each(|key| assert_eq!(cache.get(&key), Some(!key)));
            cache.check_invariants();
        }
    });
}

#[test]
fn threads_fill_a_cache_without_evicting() {
    for_every_shape(|shape| {
        let cache = shape.cache(2000);
        on_threads(4, &|thread| {
            (0..500).for_each(|key| assert!(cache.insert(4 * key + thread, 0).is_stored()));
        });
        assert_eq!((cache.len(), cache.stats().evictions(Cause::Capacity)), (2000, 0));
    });
}

#[test]
fn one_shard_can_take_the_whole_capacity() {
    for_every_shape(|shape| {
        let cache = shape.builder(300).hasher(Constant(5)).build().unwrap();
        (0..300_u64).for_each(|key| assert!(cache.insert(key, key).is_stored()));
        (0..300).for_each(|key| assert_eq!(cache.get(&key), Some(key)));
        cache.check_invariants();
    });
}

#[test]
fn room_freed_anywhere_is_room_for_any_key() {
    for_every_shape(|shape| {
        let cache = shape.cache(400);
        (0..1000).for_each(|key| _ = cache.force_insert(key, 0));
        let evicted = cache.stats().evictions(Cause::Capacity);
        for (new, (old, _)) in (1000..).zip(contents(&cache)) {
            assert_eq!(cache.remove(&old), Some(0));
            assert_eq!(cache.insert(new, 0), Admission::Stored);
        }
        assert_eq!((cache.len(), cache.stats().evictions(Cause::Capacity)), (400, evicted));
    });
}

#[test]
fn capacity_zero_refuses_everything_and_loaders_still_return() {
    for_every_shape(|shape| {
        for cache in [shape.cache(0), shape.weighted(0)] {
            assert_eq!(cache.insert(1, 1), Admission::TooHeavy);
            assert_eq!(cache.force_insert(1, 0), Admission::TooHeavy);
            assert_eq!(cache.insert_with_ttl(1, 1, SECOND), Admission::TooHeavy);
            assert_eq!(cache.get_or_insert_with(1, || 5), 5);
            assert_eq!(cache.update(1, |_| Some(6)), Some(6));
            assert_eq!(
                (cache.get(&1), cache.is_empty(), cache.stats().refusals()),
                (None, true, 5)
            );
            cache.check_invariants();
        }
    });
}

#[test]
fn an_entry_may_be_as_heavy_as_the_cache() {
    for_every_shape(|shape| {
        for (capacity, weight) in [(1000, 900), (1000, 1000), (u64::MAX, u64::MAX)] {
            let cache = shape.weighted(capacity);
            assert_eq!(cache.insert(0, weight), Admission::Stored);
            assert_eq!((cache.get(&0), cache.weight()), (Some(weight), weight));

            (1..200).for_each(|key| _ = cache.force_insert(key, capacity / 100));
            assert_eq!(cache.force_insert(0, weight), Admission::Stored);
            assert_eq!(cache.get(&0), Some(weight));
            cache.check_invariants();
        }
    });
}

#[test]
fn an_entry_heavier_than_the_cache_evicts_nothing() {
    for_every_shape(|shape| {
        let cache = shape.weighted(1000);
        (0..100).for_each(|key| _ = cache.insert(key, 10));
        assert_eq!(cache.force_insert(100, 1001), Admission::TooHeavy);
        assert_eq!(cache.insert(100, u64::MAX), Admission::TooHeavy);
        assert_eq!(cache.len(), 100);
    });
}

#[test]
fn weights_whose_sum_overflows_do_not() {
    for_every_shape(|shape| {
        let cache = shape.weighted(u64::MAX);
        let half = 1 << 63;
        for (key, weight) in [(1, half), (2, half), (3, u64::MAX), (3, half), (3, u64::MAX)] {
            assert_eq!(cache.force_insert(key, weight), Admission::Stored);
            assert_eq!((contents(&cache), cache.weight()), (vec![(key, weight)], weight));
            cache.check_invariants();
        }
        cache.insert(3, half);
        cache.insert(4, half - 1);
        assert_eq!((cache.len(), cache.weight()), (2, u64::MAX));
    });
}

#[test]
fn weight_moves_by_exactly_what_comes_and_goes() {
    for_every_shape(|shape| {
        let cache = shape.weighted(1 << 50);
        for (key, weight) in (0..).zip([0, 1, 2, 255, 1 << 32, (1 << 40) + 1]) {
            let before = cache.weight();
            cache.insert(key, weight);
            assert_eq!(cache.weight(), before + weight);
            cache.insert(key, weight / 2);
            assert_eq!(cache.weight(), before + weight / 2);
            cache.remove(&key);
            assert_eq!(cache.weight(), before);
            cache.insert(key, weight);
        }
    });
}

#[test]
fn entries_of_weight_zero_are_bounded_in_number() {
    for_every_shape(|shape| {
        let cache = shape.weighted(100);
        (0..3000).for_each(|key| _ = cache.force_insert(key, 0));
        assert_eq!((cache.len(), cache.weight()), (100, 0));
        cache.check_invariants();
    });
}

#[test]
fn the_capacity_changes_both_ways() {
    for_every_shape(|shape| {
        let cache = shape.cache(1000);
        (0..1000).for_each(|key| _ = cache.insert(key, 0));
        for capacity in [1000, 999, 300, 1, 0] {
            cache.set_capacity(capacity);
            assert_eq!((cache.len() as u64, cache.capacity()), (capacity, capacity));
            cache.check_invariants();
        }
        for capacity in [1, 50, 2000] {
            cache.set_capacity(capacity);
            let keys = cache.len() as u64..capacity;
            keys.for_each(|key| assert!(cache.insert(key, 0).is_stored()));
            assert_eq!(cache.len() as u64, capacity);
        }
        cache.set_capacity(u64::MAX);
        assert_eq!(cache.len(), 2000);
    });
}

#[test]
fn the_last_of_many_resizes_holds() {
    for_every_shape(|shape| {
        let cache = shape.weighted(500);
        on_threads(3, &|thread| {
            let mut random = fastrand::Rng::with_seed(thread);
            if thread == 0 {
                (0..60).for_each(|_| cache.set_capacity(random.u64(..1000)));
                cache.set_capacity(70);
            } else {
                (0..1000).for_each(|_| _ = cache.force_insert(random.u64(..200), random.u64(..60)));
            }
        });
        assert!(cache.weight() <= 70);
        cache.check_invariants();
    });
}
