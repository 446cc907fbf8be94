//! Lives and refresh periods that are shortened at random.

use std::time::Duration;

use checache::{BuildError, Cache, ManualClock};

use crate::support::*;

const KEYS: u64 = 1000;

fn lives(seed: u64, write: fn(&Numbers, u64)) -> Vec<Duration> {
    let builder = Cache::builder().seed(seed).capacity(KEYS).time_to_live(100 * SECOND).jitter(0.1);
    let cache = builder.clock(&ManualClock::new()).build().unwrap();
    let life = |key| (write(&cache, key), cache.peek_info(&key).unwrap().time_left().unwrap()).1;
    (0..KEYS).map(|count| life(count % 100)).collect()
}

#[test]
fn every_life_is_evenly_shortened_and_a_seed_repeats_it() {
    let writes: [fn(&Numbers, u64); 4] = [
        |it, key| _ = it.insert(key, 0),
        |it, key| _ = it.insert_with_ttl(key, 0, 100 * SECOND),
        |it, key| _ = (it.remove(&key), it.get_or_insert_with(key, || 0)),
        |it, key| _ = it.update(key, |_| Some(0)),
    ];
    for write in writes {
        let drawn = lives(1, write);
        assert!(drawn.iter().all(|life| (90 * SECOND..=100 * SECOND).contains(life)));
        let in_second = |second| drawn.iter().filter(|life| life.as_secs() == second).count();
        assert!((90..100).all(|second| (60..140).contains(&in_second(second))));
        assert!(drawn == lives(1, write) && drawn != lives(2, write));
    }
}

#[test]
fn keys_that_were_loaded_or_failed_together_are_refreshed_apart() {
    let clock = ManualClock::new();
    let cache: Numbers =
        builder(KEYS).refresh_after(10 * SECOND).jitter(0.5).clock(&clock).build().unwrap();
    (0..KEYS).for_each(|key| _ = cache.insert(key, 0));
    let tries_after = |seconds| {
        clock.advance(seconds * SECOND);
        let before = cache.stats().refreshes();
        (0..KEYS).for_each(|key| _ = cache.try_get_or_insert_with(key, || Err(())));
        cache.stats().refreshes() - before
    };
    assert_eq!([tries_after(4), tries_after(6), tries_after(5)], [0, KEYS, 0]);
    assert!((150..250).contains(&tries_after(1)));
}

#[test]
fn a_restore_shortens_no_life_again() {
    let build = || {
        builder(10)
            .time_to_live(100 * SECOND)
            .jitter(0.9)
            .clock(&ManualClock::new())
            .build()
            .unwrap()
    };
    let (old, new): (Numbers, Numbers) = (build(), build());
    old.insert(1, 1);
    old.insert_with_ttl(2, 2, 500 * SECOND);
    new.restore(old.snapshot());
    assert_eq!([1, 2].map(|key| new.peek_info(&key)), [1, 2].map(|key| old.peek_info(&key)));
}

#[test]
fn a_jitter_outside_0_to_1_is_an_error() {
    for part in [-0.1, 1.1, f64::NAN] {
        let error = builder::<u64, u64>(1).jitter(part).build().unwrap_err();
        assert!(
            matches!(error, BuildError::Jitter(_)) && error.to_string().contains("from 0 to 1")
        );
    }
}
