//! Sizes and costs in the order of eviction.

use checache::{BuildError, Engine, ManualClock, Objective};

use crate::support::*;

/// The share of the entries that satisfy a test, after even traffic over 4,000 keys.
fn share(cache: &Numbers, load: impl Fn(u64) -> u64, test: fn(u64) -> bool) -> f64 {
    let mut random = fastrand::Rng::with_seed(1);
    for key in (0..40_000).map(|_| random.u64(..4000)) {
        cache.get_or_insert_with(key, || load(key));
    }
    cache.check_invariants();
    cache.iter().filter(|&(key, _)| test(key)).count() as f64 / cache.len() as f64
}

#[test]
fn slow_loads_and_high_costs_are_kept() {
    let (clock, is_dear) = (ManualClock::new(), (|key| key % 10 == 0) as fn(u64) -> bool);
    let load = |key| (clock.advance(SECOND / if is_dear(key) { 1000 } else { 50_000 }), 0).1;
    let timed = || builder(400).clock(&clock);
    let by_time = timed().objective(Objective::LoadTime).build().unwrap();
    let by_cost =
        timed().cost(move |&key, _| if is_dear(key) { 50.0 } else { 1.0 }).build().unwrap();
    assert!(share(&timed().build().unwrap(), load, is_dear) < 0.2);
    assert!(share(&by_time, load, is_dear) > 0.7 && share(&by_cost, load, is_dear) > 0.7);
    assert!(by_time.stats().load_time_saved() > by_time.stats().load_time());
}

#[test]
fn small_entries_are_kept_unless_the_policy_is_fixed() {
    let (size, is_small) = (|key| if key % 2 == 0 { 1 } else { 30 }, |key| key % 2 == 0);
    assert!(share(&Shape("auto", None).weighted(3000), size, is_small) > 0.9);
    assert!(share(&Shape("lru", None).weighted(3000), size, is_small) < 0.6);
}

#[test]
fn a_huge_entry_must_be_requested_twice() {
    let cache = Shape("lru:gamma=1.5:boost=2", None).weighted(1000);
    (0..100).for_each(|key| _ = cache.get_or_insert_with(key, || 10));
    assert_eq!([(); 2].map(|()| (cache.get_or_insert_with(100, || 900), cache.len()).1), [100, 11]);
}

#[test]
fn bytes_are_counted_as_they_hit_miss_and_are_written() {
    let cache = Shape("lru", None).weighted(100);
    for size in [10, 10, 10, 30, 500] {
        cache.get_or_insert_with(size, || size);
    }
    let stats = cache.stats();
    assert_eq!(
        [stats.bytes_hit(), stats.bytes_missed(), stats.bytes_written()],
        [20, 540, 40].map(Some)
    );
}

#[test]
fn options_that_make_no_sense_are_errors() {
    let error = builder::<u64, u64>(1).cost(|_, _| 1.0).objective(Objective::Bytes).build();
    assert!(matches!(error, Err(BuildError::UnusedCost(Objective::Bytes))));
    let engine = || Engine::<u64>::builder().capacity(1);
    assert!(matches!(engine().objective(Objective::LoadTime).build(), Err(BuildError::NoLoads(_))));
    for cost in [-1.0, f64::NAN, f64::INFINITY] {
        assert!(engine().write_cost(cost).build().unwrap_err().to_string().contains("write cost"));
    }
}

#[test]
fn an_insert_over_an_expired_entry_misses_its_bytes_whether_or_not_that_was_swept() {
    let clock = ManualClock::new();
    let cache: Numbers =
        builder(1 << 20).weigher(|_, _| 10).time_to_live(SECOND).clock(&clock).build().unwrap();
    (0..10_000).for_each(|key| _ = cache.insert(key, 0));
    clock.advance(SECOND);
    (0..10_000).rev().for_each(|key| _ = cache.insert(key, 0));
    assert_eq!(cache.stats().bytes_missed(), Some(200_000));
}

#[test]
fn a_count_lets_in_4_percent_of_the_capacity_at_its_first_request() {
    let stored = [400, 401].map(|weight| {
        let cache = Shape("lru:gamma=1:boost=4:counted", None).weighted(10_000);
        (0..1100).for_each(|key| _ = cache.get_or_insert_with(key, || 10));
        cache.get_or_insert_with(u64::MAX, || weight);
        cache.peek(&u64::MAX).is_some()
    });
    assert_eq!(stored, [true, false]);
}
