//! Promise 5: each value leaves once, with its cause, before the call returns.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use checache::{Cache, Cause};

use crate::support::*;

#[test]
fn each_call_reports_its_cause_before_it_returns() {
    for_every_shape(|shape| {
        type Call = fn(&Numbers);
        let calls: [(Call, Cause); 9] = [
            (|cache| _ = cache.insert(1, 2), Cause::Replaced),
            (|cache| _ = cache.insert(1, 11), Cause::Replaced),
            (|cache| _ = cache.update(1, |_| Some(2)), Cause::Replaced),
            (|cache| _ = cache.force_insert(2, 4), Cause::Capacity),
            (|cache| cache.set_capacity(6), Cause::Capacity),
            (|cache| assert_eq!(cache.remove(&1), Some(7)), Cause::Removed),
            (|cache| _ = cache.update(1, |_| None), Cause::Removed),
            (|cache| cache.retain(|_, _| false), Cause::Removed),
            (|cache| cache.clear(), Cause::Cleared),
        ];
        for (call, cause) in calls {
            let log = Log::default();
            let builder = shape.builder(10).weigher(|_, &value| value);
            let cache = builder.on_evict(log.listener()).build().unwrap();
            cache.insert(1, 7);
            call(&cache);
            assert_eq!(log.take(), [(1, 7, cause)]);
            assert_eq!(cache.stats().evictions(cause), 1);
        }
    });
}

#[test]
fn refused_values_and_a_dropped_cache_are_not_reported() {
    let log = Log::default();
    let cache = builder(1).policy(policy("k-lru:2")).on_evict(log.listener()).build().unwrap();
    cache.insert(1, 1);
    assert!(!cache.insert(2, 2).is_stored());
    drop(cache);
    assert_eq!(log.take(), []);
}

#[test]
fn only_the_values_in_the_cache_are_alive_after_any_call() {
    for_every_shape(|shape| {
        let (cache, value) = (shape.builder(150).build().unwrap(), Arc::new(()));
        let mut random = fastrand::Rng::with_seed(4);
        for _ in 0..3000 {
            let key = random.u64(..400);
            match random.u16(..1000) {
                0 => cache.clear(),
                1..4 => cache.retain(|key, _| key % 3 > 0),
                4..8 => cache.set_capacity(random.u64(..300)),
                8..100 => drop(cache.remove(&key)),
                100..200 => drop(cache.update(key, |old| old.xor(Some(Arc::clone(&value))))),
                200..600 => drop(cache.get_or_insert_with(key, || Arc::clone(&value))),
                _ => _ = cache.insert(key, Arc::clone(&value)),
            }
            assert_eq!(Arc::strong_count(&value) - 1, cache.len());
        }
        let other = cache.clone();
        drop(cache);
        assert_eq!(Arc::strong_count(&value) - 1, other.len());
        drop(other);
        assert_eq!(Arc::strong_count(&value), 1);
    });
}

#[test]
fn every_value_that_threads_store_is_heard_of_once_or_still_there() {
    for_every_shape(|shape| {
        let (log, stored) = (Log::default(), std::sync::Mutex::new(Vec::new()));
        let builder = shape.builder(200).weigher(|_, value| value % 7);
        let cache = builder.on_evict(log.listener()).build().unwrap();
        on_threads(4, &|thread| {
            let mut random = fastrand::Rng::with_seed(thread);
            for value in (0..1000).map(|step| 4 * step + thread) {
                let key = random.u64(..150);
                if cache.get(&key).is_some() && random.bool() {
                    cache.remove(&key);
                } else if cache.insert(key, value).is_stored() {
                    stored.lock().unwrap().push((key, value));
                }
            }
        });
        let heard = log.take().into_iter().map(|(key, value, _)| (key, value));
        let mut found: Vec<_> = heard.chain(&cache).collect();
        let mut stored = stored.into_inner().unwrap();
        found.sort_unstable();
        stored.sort_unstable();
        assert_eq!(found, stored);
    });
}

#[test]
fn the_listener_may_insert() {
    for_every_shape(|shape| {
        let inserted = Arc::new(AtomicU64::new(0));
        let count = Arc::clone(&inserted);
        let cache = cyclic(|cache| {
            let listener = move |key, value: u64, _| {
                if let (Some(cache), 1..) = (cache.upgrade(), value) {
                    count
                        .fetch_add(Cache::force_insert(&cache, key, 0).is_stored().into(), Relaxed);
                }
            };
            shape.builder(20).on_evict(listener).build().unwrap()
        });
        on_threads(2, &|thread| {
            (0..200).for_each(|key| _ = cache.force_insert(2 * key + thread, 1))
        });
        cache.clear();
        assert_eq!(inserted.load(Relaxed), 400);
        cache.check_invariants();
    });
}

#[test]
fn the_listener_may_load_the_key_whose_lookup_found_it_expired() {
    watched(|| {
        let clock = checache::ManualClock::new();
        let cache = cyclic(|cache| {
            let reload = move |key, old: u64, _| {
                cache.upgrade().unwrap().get_or_insert_with(key, || old + 1);
            };
            builder(10).time_to_live(SECOND).clock(&clock).on_evict(reload).build().unwrap()
        });
        cache.insert(1_u64, 1);
        clock.advance(SECOND);
        assert_eq!(cache.get_or_insert_with(1, || unreachable!()), 2);
    });
}
