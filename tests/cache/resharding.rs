//! A cache changes its number of shards with its length, and no call can tell.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use checache::{Cache, ManualClock};

/// Capacities that get one shard, and many.
const SHORT: u64 = 200;
const LONG: u64 = 1_000_000;

#[test]
fn threads_read_their_own_writes_while_the_shards_change() {
    let cache: Cache<u64, u64> = Cache::builder().capacity(SHORT).build().unwrap();
    let is_over = AtomicBool::new(false);
    thread::scope(|scope| {
        for first_key in [0, 50, 100] {
            let (cache, is_over) = (&cache, &is_over);
            scope.spawn(move || {
                for value in (0..).take_while(|_| !is_over.load(Relaxed)) {
                    let key = first_key + value % 50;
                    cache.insert(key, value);
                    assert_eq!(cache.get(&key), Some(value));
                    if value % 3 == 0 {
                        assert_eq!(cache.remove(&key), Some(value));
                        assert_eq!(cache.get_or_insert_with(key, || 0), 0);
                    }
                }
            });
        }
        [LONG, SHORT].repeat(200).into_iter().for_each(|capacity| cache.set_capacity(capacity));
        is_over.store(true, Relaxed);
    });
    cache.check_invariants();
}

#[test]
fn lives_groups_and_loads_outlast_a_change_of_shards() {
    let (clock, second) = (ManualClock::new(), Duration::from_secs(1));
    let builder = Cache::builder().capacity(SHORT).clock(&clock).group_by(|key: &u64| key % 2);
    let cache = builder.build().unwrap();
    (0..100).for_each(|key| _ = cache.insert_with_ttl(key, key, second * (1 + key as u32)));
    let loaded = cache.get_or_insert_with(1001, || {
        cache.set_capacity(LONG);
        7
    });
    assert_eq!((loaded, cache.peek(&1001), cache.len()), (7, Some(7), 101));

    clock.advance(50 * second);
    cache.set_capacity(SHORT);
    cache.remove_group(&1_u64);
    let mut left: Vec<_> = cache.iter().map(|(key, _)| key).collect();
    left.sort_unstable();
    assert_eq!(left, Vec::from_iter((50..100).step_by(2)));
    cache.check_invariants();
}

#[test]
fn the_length_and_the_weight_stand_still_while_the_shards_change() {
    let cache = Cache::builder().capacity(SHORT).weigher(|_, _| 2).build().unwrap();
    (0..100).for_each(|key: u64| _ = cache.insert(key, key));
    thread::scope(|scope| {
        let resizing = scope
            .spawn(|| [LONG, SHORT].repeat(300).into_iter().for_each(|it| cache.set_capacity(it)));
        while !resizing.is_finished() {
            assert_eq!((cache.len(), cache.weight()), (100, 200));
        }
    });
}

#[test]
fn keys_that_came_once_still_go_first_after_a_change_of_shards() {
    let policy = "lru:history=3:by-count=16".parse().unwrap();
    let cache = Cache::builder().seed(1).capacity(SHORT).policy(policy).build().unwrap();
    let request = |key| _ = cache.get_or_insert_with(key, || key);
    (0..5).flat_map(|_| 0..80_u64).for_each(request);
    (1000..1600)
        .zip((0..80).cycle())
        .for_each(|(once, often)| [once, often].into_iter().for_each(request));
    (1600..1650).for_each(request);
    cache.set_capacity(LONG);
    cache.set_capacity(SHORT);
    (2000..2120).for_each(request);
    assert_eq!((0..80).filter(|key| cache.contains_key(key)).count(), 80);
}
