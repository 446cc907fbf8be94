//! What stays when the room changes, and what a write may evict for it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use checache::{Admission, Cause};

use crate::support::*;

#[test]
fn two_writes_that_both_gather_room_for_one_key_return() {
    watched(|| {
        for (name, other) in [("auto", 30_000), ("lru", 90_000), ("k-lru:2", 1), ("fifo", 0)] {
            let cache = Shape(name, None).weighted(100_000);
            (0..=5000).for_each(|key| _ = cache.insert(key, 10));
            on_threads(2, &|thread| {
                while thread == 1 && cache.stats().evictions(Cause::Capacity) == 0 {}
                match (thread, other) {
                    (0, _) => assert_eq!(cache.insert(0, 80_000), Admission::Stored),
                    (_, 0) => _ = cache.remove(&0),
                    _ => assert_eq!(cache.insert(0, other), Admission::Stored),
                }
            });
            cache.check_invariants();
            assert!(cache.len() >= 900, "{name}: only {} entries are left", cache.len());
        }
    });
}

#[test]
fn the_hottest_keys_outlast_a_shrink_and_a_restore() {
    // Very nearly Zipf's law, with an exponent of 1.
    let keys = |catalogue: f64| {
        let mut random = fastrand::Rng::with_seed(1);
        std::iter::repeat_with(move || catalogue.powf(random.f64()) as u64)
    };
    let hot = |cache: &Numbers| (1..=100).filter(|key| cache.contains_key(key)).count();
    // The smallest catalogue fits, so that no miss moves the clock.
    for (name, catalogue) in [("auto", 100_000.0), ("lru", 100_000.0), ("auto", 9000.0)] {
        let cache = Shape(name, None).cache(10_000);
        keys(catalogue).take(1_000_000).for_each(|key| _ = cache.get_or_insert_with(key, || 0));
        let smaller = Shape(name, None).cache(1000);
        smaller.restore(cache.snapshot());
        cache.set_capacity(1000);
        let left = [hot(&cache), hot(&smaller)];
        assert!(left.iter().all(|&left| left >= 80), "{name} over {catalogue} keys: {left:?}");
    }
}

#[test]
fn the_bound_comes_back_after_a_test_for_pins_panics() {
    type Next = fn(&Numbers);
    let calls: [Next; 4] = [
        |cache| cache.maintain(),
        |cache| _ = cache.insert(5000, 0),
        |cache| _ = cache.insert(999, 1),
        |cache| _ = cache.get_or_insert_with(5000, || 0),
    ];
    for next in calls {
        let armed = Arc::new(AtomicBool::new(false));
        let trigger = Arc::clone(&armed);
        let is_pinned = move |_: &u64, _: &u64| trigger.swap(false, Relaxed) && fail();
        let cache = builder(1000).pinned(is_pinned).build().unwrap();
        (0..1000).for_each(|key| _ = cache.insert(key, 0));
        armed.store(true, Relaxed);
        assert_eq!(panic_of(|| cache.set_capacity(10)), "planned");
        next(&cache);
        assert_eq!(cache.len(), 10);
        cache.check_invariants();
    }
}

#[test]
fn a_value_with_no_life_takes_only_the_old_one_with_it() {
    for_every_shape(|shape| {
        let life = |_: &u64, &weight: &u64| (weight == 900).then_some(Duration::ZERO);
        let builder = shape.builder(1000).weigher(|_, &weight| weight).expire_after(life);
        let cache = builder.build().unwrap();
        (0..1000).for_each(|key| _ = cache.insert(key, 1));
        assert_eq!(cache.get_or_insert_with(2000, || 900), 900);
        cache.force_insert(2001, 900);
        cache.insert_with_ttl(2002, 500, Duration::ZERO);
        assert_eq!(cache.iter().count(), 1000);
        cache.insert(7, 900);
        cache.update(8, |_| Some(900));
        assert_eq!((cache.peek(&7), cache.peek(&8), cache.iter().count()), (None, None, 998));
        assert_eq!(cache.stats().evictions(Cause::Capacity), 0);
        cache.check_invariants();
    });
}
