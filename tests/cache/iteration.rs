//! Iteration beside other calls.

use std::sync::Arc;

use checache::ManualClock;

use crate::support::*;

#[test]
fn a_key_that_stays_comes_once_while_the_tables_are_rebuilt() {
    for_every_shape(|shape| {
        let cache = shape.cache(10_000);
        (0..200).for_each(|key| _ = cache.insert(key, key));
        let mut seen = Vec::new();
        for (key, _) in (&cache).into_iter().filter(|&(key, _)| key < 200) {
            seen.push(key);
            match seen.len() % 50 {
                10 => (1000..2000).for_each(|key| _ = cache.insert(key, 0)),
                30 => cache.retain(|&key, _| key < 200),
                _ => {}
            }
        }
        seen.sort_unstable();
        assert_eq!(seen, Vec::from_iter(0..200));
        assert_eq!(cache.stats().requests(), 0);
    });
}

#[test]
fn an_entry_that_hits_keep_alive_still_comes() {
    let clock = ManualClock::new();
    let cache: Numbers = builder(10).time_to_idle(2 * SECOND).clock(&clock).build().unwrap();
    (0..10).for_each(|key| _ = cache.insert(key, key));
    let pass_time = |_: &(u64, u64)| {
        clock.advance(SECOND);
        (0..10).for_each(|key| assert_eq!(cache.get(&key), Some(key)));
    };
    assert_eq!(cache.iter().inspect(pass_time).count(), 10);
}

#[test]
fn nothing_comes_that_was_replaced_or_removed_or_has_expired() {
    let clock = ManualClock::new();
    let cache: Numbers = builder(10).time_to_live(SECOND).clock(&clock).build().unwrap();
    (0..10).for_each(|key| _ = cache.insert(key, 0));
    let mut entries = [cache.iter(), cache.iter(), cache.iter()];
    entries.iter_mut().for_each(|entries| assert!(entries.next().is_some()));
    let [replaced, expired, cleared] = entries;

    (0..10).for_each(|key| _ = cache.insert(key, 1));
    assert_eq!(replaced.map(|(_, value)| value).collect::<Vec<_>>(), [1; 9]);
    clock.advance(SECOND);
    assert_eq!(expired.count(), 0);
    cache.clear();
    assert_eq!(cleared.count(), 0);
}

#[test]
fn an_iterator_keeps_no_value_alive() {
    let (cache, value) = (builder(10).build().unwrap(), Arc::new(()));
    (0..10_u64).for_each(|key| _ = cache.insert(key, Arc::clone(&value)));
    let mut entries = cache.iter();
    entries.next();
    cache.clear();
    assert_eq!(Arc::strong_count(&value), 1);
}
