//! `report_refusals`, and the counts of values that are not stored.

use std::cell::Cell;

use checache::{Admission, Cause};

use crate::support::*;

#[test]
fn each_value_reaches_the_listener_exactly_once() {
    for_every_shape(|shape| {
        let (log, given) = (Log::default(), Cell::new(0));
        let builder = shape.builder(50).weigher(|key, _| if key % 17 == 0 { 99 } else { key % 4 });
        let cache =
            builder.pinned(|key, _| key % 5 == 0).report_refusals(true).on_evict(log.listener());
        let (cache, mut random) = (cache.build().unwrap(), fastrand::Rng::with_seed(1));
        let value = || given.replace(given.get() + 1);
        for _ in 0..2000 {
            let (key, mut is_first) = (random.u64(..200), true);
            match random.u8(..7) {
                0 => _ = cache.insert(key, value()),
                1 => _ = cache.get_or_insert_with(key, value),
                2 => _ = cache.get_or_insert_with(key, || (cache.remove(&key), value()).1),
                3 => {
                    _ = cache.get_or_insert_many([key], |_| [key, key, 999].map(|it| (it, value())))
                }
                4 => _ = cache.insert_with_ttl(key, value(), std::time::Duration::ZERO),
                5 => {
                    cache.update(key, |_| {
                        std::mem::take(&mut is_first).then(|| cache.insert(key, value()));
                        Some(value())
                    });
                }
                _ => {
                    let other = shape.cache(1);
                    other.insert(key, value());
                    cache.restore(other.snapshot());
                }
            }
        }
        drop(cache);
        let mut heard = Vec::from_iter(log.take().into_iter().map(|(_, value, _)| value));
        heard.sort_unstable();
        assert_eq!(heard, Vec::from_iter(0..given.get()));
    });
}

#[test]
fn a_guard_learns_what_became_of_its_value() {
    let log = Log::default();
    let builder = builder(5).policy(policy("k-lru:2")).weigher(|_, &weight| weight);
    let cache = builder.report_refusals(true).on_evict(log.listener()).build().unwrap();
    let admissions =
        [(1, 5), (2, 5), (3, 6)].map(|(key, weight)| start_load(&cache, key).offer(weight));
    assert_eq!(admissions, [Admission::Stored, Admission::NotQualified, Admission::TooHeavy]);
    assert_eq!(log.take(), [(2, 5, Cause::Refused), (3, 6, Cause::Refused)]);
}

#[test]
fn a_load_that_is_not_stored_is_counted_and_its_bytes_are_missed() {
    let stops: [fn(&Numbers, u64); 3] = [
        |it, key| _ = it.remove(&key),
        |it, _| it.retain(|_, _| true),
        |it, key| it.retain_keys(|&it| it != key),
    ];
    for stop in stops {
        let cache = Shape("auto", None).weighted(1000);
        cache.insert(0, 10);
        for key in 1..=100 {
            cache.get_or_insert_with(key, || (stop(&cache, key), 10).1);
        }
        cache.get(&0);
        let stats = cache.stats();
        assert_eq!(
            (stats.refusals(), stats.bytes_missed(), stats.bytes_hit()),
            (100, Some(1010), Some(10))
        );
        let mut outdated = 0.0;
        cache.visit_series(|series| {
            if series.labels().iter().any(|label| label.1 == "outdated") {
                outdated = series.value();
            }
        });
        assert_eq!(outdated, 100.0);
    }
}
