//! Warm starts.

use std::time::Duration;

use checache::{Builder, ManualClock};

use crate::support::*;

#[test]
fn a_smaller_cache_takes_what_would_have_left_last_and_in_that_order() {
    let (cache, smaller) = (Shape("lru", Some(1)).cache(10), Shape("lru", Some(1)).cache(4));
    (0..10).for_each(|key| _ = cache.insert(key, key));
    cache.get(&0);
    assert_eq!(smaller.restore(cache.snapshot()), 4);
    smaller.insert(10, 10);
    assert_eq!(contents(&smaller), [0, 8, 9, 10].map(|key| (key, key)));
}

#[test]
fn what_the_cache_has_stays() {
    for_every_shape(|shape| {
        let (old, new) = (shape.weighted(100), shape.weighted(20));
        (0..10).for_each(|key| _ = old.insert(key, 3));
        new.insert(9, 5);
        assert_eq!((new.restore(old.snapshot()), new.weight(), new.get(&9)), (5, 20, Some(5)));
        new.check_invariants();
    });
}

#[test]
fn entries_keep_their_remaining_life() {
    let clocks = [ManualClock::new(), ManualClock::new()];
    let old: Numbers = builder(10).time_to_live(3 * SECOND).clock(&clocks[0]).build().unwrap();
    for key in 0..3 {
        old.insert(key, 0);
        clocks[0].advance(SECOND);
    }
    let new = builder(10).clock(&clocks[1]).build().unwrap();
    assert_eq!(new.restore(old.snapshot()), 2);
    for left in [vec![(2, 0)], vec![]] {
        clocks[1].advance(SECOND);
        assert_eq!(contents(&new), left);
    }
}

#[test]
fn the_shorter_life_applies_unless_an_insert_chose_it() {
    type Limit = fn(Builder<u64, u64>) -> Builder<u64, u64>;
    let (clock, month) = (ManualClock::new(), 30 * 86_400 * SECOND);
    let old: Numbers = builder(10).time_to_live(month).clock(&clock).build().unwrap();
    old.insert(0, 0);
    for (key, life) in (1..).zip([SECOND, month, Duration::MAX]) {
        old.insert_with_ttl(key, 0, life);
    }
    let limits: [Limit; 2] =
        [|it| it.time_to_live(60 * SECOND), |it| it.expire_after(|_, _| Some(60 * SECOND))];
    for limit in limits {
        let [new, newer] = [(); 2].map(|()| limit(builder(10).clock(&clock)).build().unwrap());
        assert_eq!((new.restore(old.snapshot()), newer.restore(new.snapshot())), (4, 4));
        let left = [0, 1, 2, 3].map(|key| newer.peek_info(&key).unwrap().time_left());
        assert_eq!(left, [Some(60 * SECOND), Some(SECOND), Some(month), None]);
        assert_eq!(newer.stats().requests(), 0);
    }
}

#[test]
fn keys_keep_their_stage_and_a_tuner_its_setting() {
    let [old, new] = [(); 2].map(|()| Shape("k-lru:3", Some(1)).cache(1));
    (0..2).for_each(|_| _ = old.get_or_insert_with(1, || 0));
    new.restore(old.snapshot());
    new.force_insert(2, 0);
    assert!((new.get(&1), new.insert(1, 0)).1.is_stored());

    let tuned = Shape("auto:k", None).cache(1);
    tuned.restore(old.snapshot());
    assert_eq!((tuned.stats().setting().k(), tuned.policy()), (3, policy("auto:k")));
}

// The command line brings `serde`, and a format for it.
#[cfg(feature = "cli")]
mod stored {
    use checache::{Cache, Snapshot};

    use super::*;

    const VERSION_1: &str = include_str!("../fixtures/snapshot-1.json");

    #[test]
    fn version_1_opens_whole_and_is_what_is_written() {
        let clock = ManualClock::new();
        let builder = builder(3).shards(1).policy(policy("k-lru:2:window=0.4")).cost(|_, _| 2.5);
        let builder = builder.time_to_idle(9 * SECOND).refresh_after(9 * SECOND);
        let cache: Cache<String, u8> = builder.clock(&clock).build().unwrap();
        assert_eq!(cache.restore(serde_json::from_str(VERSION_1).unwrap()), 3);
        let written = serde_json::to_value(cache.snapshot()).unwrap();
        assert_eq!(written, serde_json::from_str::<serde_json::Value>(VERSION_1).unwrap());
    }

    #[test]
    fn a_life_that_an_insert_chose_is_stored_as_such() {
        let (text, clock) =
            (include_str!("../fixtures/snapshot-1-chosen.json"), ManualClock::new());
        let builder = builder(3).shards(1).policy(policy("lru")).time_to_live(SECOND);
        let cache: Cache<String, u8> = builder.clock(&clock).build().unwrap();
        assert_eq!(cache.restore(serde_json::from_str(text).unwrap()), 2);
        let written = serde_json::to_value(cache.snapshot()).unwrap();
        assert_eq!(written, serde_json::from_str::<serde_json::Value>(text).unwrap());
    }

    #[test]
    fn time_on_disk_counts() {
        let text = VERSION_1.replace("\"taken\": null", "\"taken\": 1");
        let cache: Cache<String, u8> = Cache::new(10);
        assert_eq!(cache.restore(serde_json::from_str(&text).unwrap()), 0);
    }

    #[test]
    fn another_version_or_a_bad_setting_is_an_error_that_says_so() {
        for (old, new, said) in
            [("\"version\": 1", "\"version\": 2", "version 2"), ("k-lru", "x", "unknown policy")]
        {
            let read = serde_json::from_str::<Snapshot<String, u8>>(&VERSION_1.replace(old, new));
            assert!(read.unwrap_err().to_string().contains(said));
        }
    }
}
