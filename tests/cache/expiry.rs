//! Time to live, time to idle, and lifetimes per entry.

use std::time::Duration;

use checache::{Admission, Builder, Cause, ManualClock};

use crate::support::*;

const TICK: Duration = Duration::from_nanos(1);

fn timed(builder: Builder<u64, u64>) -> (Numbers, ManualClock, Log) {
    let (clock, log) = (ManualClock::new(), Log::default());
    (builder.clock(&clock).on_evict(log.listener()).build().unwrap(), clock, log)
}

#[test]
fn no_call_sees_an_entry_from_its_deadline_on() {
    for_every_shape(|shape| {
        let looks: [fn(&Numbers) -> bool; 7] = [
            |cache| cache.get(&1).is_some(),
            |cache| cache.peek(&1).is_some(),
            |cache| cache.contains_key(&1),
            |cache| cache.iter().next().is_some(),
            |cache| cache.remove(&1).is_some(),
            |cache| cache.get_or_insert_with(1, || 0) == 7,
            |cache| cache.update(1, |old| old).is_some(),
        ];
        for look in looks {
            for (age, alive) in [(SECOND - TICK, true), (SECOND, false)] {
                let (cache, clock, _) = timed(shape.builder(10).time_to_live(SECOND));
                cache.insert(1, 7);
                clock.advance(age);
                assert_eq!(look(&cache), alive);
                cache.check_invariants();
            }
        }
    });
}

#[test]
fn a_hot_entry_expires_too() {
    for_every_shape(|shape| {
        let (cache, clock, _) = timed(shape.builder(1 << 20).time_to_live(SECOND));
        (0..3000).for_each(|key| _ = cache.insert(key, key));
        for key in 0..5 {
            (0..3000).for_each(|_| assert_eq!(cache.get(&key), Some(key)));
        }
        clock.advance(SECOND);
        (0..5).rev().for_each(|key| assert_eq!(cache.get(&key), None));
    });
}

#[test]
fn whichever_call_finds_an_entry_expired_reports_it_once_as_expired() {
    for_every_shape(|shape| {
        let calls: [fn(&Numbers); 11] = [
            |cache| _ = cache.insert(1, 8),
            |cache| _ = cache.insert(2, 8),
            |cache| _ = cache.get(&1),
            |cache| _ = cache.get(&2),
            |cache| _ = cache.remove(&1),
            |cache| _ = cache.get_or_insert_with(1, || 8),
            |cache| _ = cache.update(1, |_| None),
            |cache| cache.retain(|_, _| unreachable!()),
            |cache| cache.clear(),
            |cache| cache.set_capacity(0),
            |cache| cache.maintain(),
        ];
        for call in calls {
            let (cache, clock, log) = timed(shape.builder(1).time_to_live(SECOND));
            cache.insert(1, 7);
            clock.advance(SECOND);
            call(&cache);
            assert_eq!(log.take(), [(1, 7, Cause::Expired)]);
            cache.maintain();
            assert_eq!((log.len(), cache.stats().evictions(Cause::Expired)), (0, 1));
        }
    });
}

#[test]
fn an_overwrite_that_outruns_the_sweep_reports_expired() {
    let (cache, clock, log) = timed(builder(1000).shards(1).time_to_live(SECOND));
    (0..1000).for_each(|key| _ = cache.insert(key, 7));
    clock.advance(SECOND);
    cache.insert(999, 8);
    assert!(cache.len() > 1, "one call should sweep only a slice");
    let heard: Vec<_> = log.take().into_iter().filter(|event| event.0 == 999).collect();
    assert_eq!((heard, cache.get(&999)), (vec![(999, 7, Cause::Expired)], Some(8)));
}

#[test]
fn a_write_restarts_the_time_to_live_and_a_hit_does_not() {
    let (cache, clock, _) = timed(builder(10).time_to_live(2 * SECOND));
    (1..=2).for_each(|key| _ = cache.insert(key, 0));
    clock.advance(SECOND);
    cache.insert(1, 1);
    cache.get(&2);
    clock.advance(SECOND);
    assert_eq!(contents(&cache), [(1, 1)]);
}

#[test]
fn hits_put_off_idling_up_to_the_time_to_live() {
    for_every_shape(|shape| {
        let builder = shape.builder(1000).time_to_idle(2 * SECOND).time_to_live(10 * SECOND);
        let (cache, clock, _) = timed(builder);
        (0..500).for_each(|key| _ = cache.insert(key, 0));
        for age in 1..=10 {
            clock.advance(SECOND);
            (0..200).for_each(|_| assert_eq!(cache.get(&499).is_some(), age < 10));
            assert_eq!(cache.peek(&2).is_some(), age < 2);
        }
        assert!(cache.is_empty());
    });
}

#[test]
fn the_call_outranks_the_entry_which_outranks_the_cache() {
    let own = |_: &u64, &value: &u64| (value > 0).then(|| Duration::from_secs(value));
    let (cache, clock, log) = timed(builder(10).time_to_live(3 * SECOND).expire_after(own));
    cache.insert(1, 1);
    cache.insert_with_ttl(2, 9, 2 * SECOND);
    cache.insert(3, 0);
    cache.get_or_insert_with(4, || 4);
    cache.update(5, |_| Some(5));
    for key in 1..=5 {
        clock.advance(SECOND);
        cache.maintain();
        assert_eq!(log.take().iter().map(|event| event.0).collect::<Vec<_>>(), [key]);
    }
}

#[test]
fn one_entry_can_expire_in_a_cache_with_no_expiry() {
    for_every_shape(|shape| {
        let (cache, clock, log) = timed(shape.builder(10));
        cache.insert(1, 1);
        cache.insert_with_ttl(2, 2, SECOND);
        cache.insert_with_ttl(3, 0, SECOND);
        cache.insert(3, 3);
        log.take();
        clock.advance(1000 * SECOND);
        assert_eq!(cache.get(&1), Some(1));
        assert_eq!(log.take(), [(2, 2, Cause::Expired)]);
        assert_eq!(contents(&cache), [(1, 1), (3, 3)]);
    });
}

#[test]
fn traffic_on_other_keys_takes_expired_entries_out() {
    for_every_shape(|shape| {
        let calls: [fn(&Numbers); 5] = [
            |cache| _ = cache.get(&0),
            |cache| _ = cache.get(&u64::MAX),
            |cache| _ = cache.insert(0, 0),
            |cache| _ = cache.remove(&u64::MAX),
            |cache| _ = cache.get_or_insert_with(0, || 0),
        ];
        for call in calls {
            let (cache, clock, _) = timed(shape.builder(1 << 20));
            (1..600).for_each(|key| _ = cache.insert_with_ttl(key, 0, SECOND));
            cache.insert(0, 0);
            (0..300).for_each(|_| call(&cache));
            clock.advance(SECOND);
            (0..20).for_each(|_| call(&cache));
            assert_eq!(cache.len(), 1);
        }
    });
}

#[test]
fn what_has_expired_is_room() {
    for_every_shape(|shape| {
        for lifetime in [Duration::ZERO, SECOND] {
            let (cache, clock, _) = timed(shape.builder(600));
            (0..300).for_each(|key| _ = cache.insert(key, 0));
            (300..600).for_each(|key| _ = cache.insert_with_ttl(key, 0, lifetime));
            clock.advance(lifetime);
            (600..900).for_each(|key| assert_eq!(cache.insert(key, 0), Admission::Stored));
            assert_eq!(cache.stats().evictions(Cause::Capacity), 0);
        }
    });
}

#[test]
fn a_heavy_entry_takes_the_room_of_expired_ones_first() {
    for_every_shape(|shape| {
        let (cache, clock, _) = timed(shape.builder(1000).weigher(|_, &value| value));
        (0..400).for_each(|key| _ = cache.insert(key, 1));
        (400..1000).for_each(|key| _ = cache.insert_with_ttl(key, 1, SECOND));
        clock.advance(SECOND);
        assert_eq!(cache.insert(1000, 600), Admission::Stored);
        assert_eq!(cache.iter().count(), 401);
    });
}

#[test]
fn shrinking_takes_expired_entries_first() {
    for_every_shape(|shape| {
        let (cache, clock, _) = timed(shape.builder(600));
        (0..300).for_each(|key| _ = cache.insert(key, 0));
        (300..600).for_each(|key| _ = cache.insert_with_ttl(key, 0, SECOND));
        clock.advance(SECOND);
        cache.set_capacity(300);
        assert_eq!(cache.iter().count(), 300);
    });
}

#[test]
fn a_loaded_value_lives_from_the_end_of_its_load() {
    let (cache, clock, _) = timed(builder(10).time_to_live(SECOND));
    cache.get_or_insert_with(1, || {
        clock.advance(5 * SECOND);
        7
    });
    assert_eq!(cache.get(&1), Some(7));
}

#[test]
fn extreme_durations_mean_at_once_and_never() {
    let (cache, clock, _) = timed(builder(10).time_to_live(Duration::ZERO));
    assert_eq!((cache.get_or_insert_with(1, || 7), cache.get(&1)), (7, None));
    cache.insert_with_ttl(2, 7, Duration::MAX);
    clock.advance(Duration::MAX);
    clock.advance(Duration::MAX);
    assert_eq!(cache.get(&2), Some(7));

    let (cache, clock, _) = timed(builder(10).time_to_idle(Duration::MAX));
    cache.insert(1, 7);
    clock.advance(Duration::MAX);
    assert_eq!(cache.get(&1), Some(7));
}

#[test]
fn the_system_clock_expires_entries() {
    watched(|| {
        let cache: Numbers = builder(10).time_to_live(3600 * SECOND).build().unwrap();
        cache.insert(1, 1);
        cache.insert_with_ttl(2, 2, Duration::from_millis(2));
        until(|| cache.get(&1) == Some(1) && cache.len() == 1);
        assert_eq!(contents(&cache), [(1, 1)]);
    });
}
