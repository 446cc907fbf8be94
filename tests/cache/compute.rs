//! `compute` and `set_ttl`: changing a value or its life, and not the other.

use checache::{Cause, Change, ManualClock};

use crate::support::*;

fn seconds_left(cache: &Numbers, key: u64) -> Option<u64> {
    cache.peek_info(&key).unwrap().time_left().map(|left| left.as_secs())
}

#[test]
fn an_update_gives_a_chosen_life_again_and_an_amendment_keeps_what_is_left() {
    for_every_shape(|shape| {
        let clock = ManualClock::new();
        let cache: Numbers = shape.builder(10).clock(&clock).build().unwrap();
        cache.insert_with_ttl(1, 0, 60 * SECOND);
        clock.advance(20 * SECOND);
        assert_eq!(
            (cache.compute(1, |_| Change::Amend(1)), seconds_left(&cache, 1)),
            (Some(1), Some(40))
        );
        assert_eq!((cache.update(1, |_| Some(2)), seconds_left(&cache, 1)), (Some(2), Some(60)));
        cache.insert(1, 3);
        assert_eq!((cache.update(1, |_| Some(4)), seconds_left(&cache, 1)), (Some(4), None));
    });
}

#[test]
fn keep_writes_nothing_and_tells_no_listener() {
    let (log, clock) = (Log::default(), ManualClock::new());
    let builder = builder(2).policy(policy("lru")).time_to_idle(9 * SECOND).clock(&clock);
    let cache = builder.report_refusals(true).on_evict(log.listener()).build().unwrap();
    (1..3).for_each(|key| _ = cache.insert(key, key));
    clock.advance(SECOND);
    let before = cache.stats();
    assert_eq!([1, 9].map(|key| cache.compute(key, |_| Change::Keep)), [Some(1), None]);
    assert_eq!((cache.stats(), log.len(), seconds_left(&cache, 1)), (before, 0, Some(8)));
    cache.insert(3, 3);
    assert_eq!(log.take(), [(1, 1, Cause::Capacity)]);
}

#[test]
fn set_ttl_changes_the_life_alone() {
    let (log, clock) = (Log::default(), ManualClock::new());
    let cache = builder(10).clock(&clock).on_evict(log.listener()).build().unwrap();
    (1..3).for_each(|key| _ = cache.insert(key, key));
    assert_eq!([1, 2, 3].map(|key| cache.set_ttl(&key, 5 * SECOND)), [true, true, false]);
    clock.advance(4 * SECOND);
    assert!(cache.set_ttl(&2, 5 * SECOND) && log.len() == 0);
    clock.advance(SECOND);
    assert!(!cache.set_ttl(&1, 5 * SECOND), "what has expired stays so");
    cache.maintain();
    assert_eq!((log.take(), seconds_left(&cache, 2)), (vec![(1, 1, Cause::Expired)], Some(4)));
}

#[test]
fn an_amendment_keeps_a_life_that_was_set_while_it_ran() {
    let cache: Numbers = builder(10).clock(&ManualClock::new()).build().unwrap();
    cache.insert_with_ttl(1, 0, SECOND);
    let mut runs = 0;
    cache.compute(1, |_| {
        runs += u32::from(cache.set_ttl(&1, 7 * SECOND));
        Change::Amend(1)
    });
    assert_eq!((runs, seconds_left(&cache, 1)), (1, Some(7)));
}

#[test]
fn neither_an_update_nor_a_refresh_brings_back_an_entry_whose_life_was_cut_short() {
    let clock = ManualClock::new();
    let cache: Numbers = builder(10).refresh_after(SECOND).clock(&clock).build().unwrap();
    let revoke = |key| (cache.set_ttl(&key, std::time::Duration::ZERO), cache.maintain()).0;
    (1..3).for_each(|key| _ = cache.insert(key, 0));
    assert_eq!(
        cache.compute(1, |old| (revoke(1), old.map_or(Change::Keep, Change::Amend)).1),
        None
    );
    clock.advance(SECOND);
    assert_eq!(cache.get_or_insert_with(2, || revoke(2).into()), 1);
    assert!(cache.is_empty());
}
