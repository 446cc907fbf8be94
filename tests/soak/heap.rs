//! Memory is bounded whatever the keys, and follows use.

use std::time::{Duration, Instant};

use checache::{Builder, Cache, ManualClock};

use crate::{Heap, ROUNDS, assert_flat, operations};

const SECOND: Duration = Duration::from_secs(1);

fn builder(policy: &str, capacity: u64) -> Builder<u64, u64> {
    Cache::builder().seed(1).capacity(capacity).shards(4).policy(policy.parse().unwrap())
}

#[test]
fn keys_that_never_repeat_leave_the_heap_flat() {
    let (heap, keys) = (Heap::take(), operations() / 2);
    let clock = ManualClock::new();
    for (name, builder, keys) in [
        ("auto", builder("auto", 5000), keys),
        ("k-lru:8", builder("k-lru:8", 1000), keys / 5),
        ("k-random:3", builder("k-random:3", 1000), keys / 5),
        ("weight 0", builder("auto", 1000).weigher(|_, _| 0), keys / 5),
        ("expiry", builder("auto", u64::MAX).time_to_idle(SECOND).clock(&clock), keys / 5),
    ] {
        let cache = builder.build().unwrap();
        let round = |round: u64| {
            for step in 0..keys / ROUNDS {
                let key = round << 40 | step;
                assert_eq!(cache.get_or_insert_with(key, || key), key);
                clock.advance(SECOND / 1000);
            }
            heap.grown()
        };
        assert_flat(name, &Vec::from_iter((0..ROUNDS).map(round)));
    }
}

#[test]
fn a_vast_capacity_takes_no_memory_until_it_is_used() {
    let heap = Heap::take();
    let cache = Cache::new(u64::MAX);
    (0..100).for_each(|key| _ = cache.get_or_insert_with(key, || key));
    assert!(heap.grown() < 1 << 20, "{} bytes", heap.grown());
}

#[test]
fn a_cache_that_gets_ten_entries_takes_30_allocations_and_6_kb() {
    let _heap = Heap::take();
    for (capacity, is_weighted) in [(10, false), (10_000, false), (1 << 20, true)] {
        let cost = |_| {
            let region = stats_alloc::Region::new(crate::ALLOCATOR);
            let builder = Cache::<u64, u64>::builder().capacity(capacity);
            let cache =
                if is_weighted { builder.weigher(|_, _| 8) } else { builder }.build().unwrap();
            (0..10).for_each(|key| _ = cache.insert(key, key));
            drop(cache);
            (
                region.change().allocations + region.change().reallocations,
                region.change().bytes_allocated,
            )
        };
        // The test harness allocates too, and the first cache of a process counts its cores.
        let (allocations, bytes) = (0..20).map(cost).min().unwrap();
        assert!(allocations <= 30 && bytes <= 6000, "{allocations} and {bytes} at {capacity}");
    }
}

#[test]
fn a_tiny_cache_stays_tiny() {
    let heap = Heap::take();
    for (capacity, most) in [(1, 16_000), (16, 16_000), (50, 100_000), (200, 400_000)] {
        let (cache, mut random) = (Cache::new(capacity), fastrand::Rng::with_seed(1));
        for _ in 0..300_000 {
            cache.get_or_insert_with((random.f64().powi(4) * 100_000.0) as u64, || 0_u64);
        }
        assert!(heap.grown() <= most, "{} bytes for {capacity} entries", heap.grown());
    }
}

#[test]
fn the_first_setting_takes_32_bytes_beside_each_key_and_value() {
    const CAPACITY: u64 = 16_000;
    let heap = Heap::take();
    let start = builder("auto", CAPACITY).build().unwrap().stats().setting();
    let cache = builder("auto", CAPACITY).policy(start.into()).estimator(false).build().unwrap();
    (0..25 * CAPACITY).for_each(|key| _ = cache.get_or_insert_with(key, || 0));
    assert!(heap.grown() <= 48 * CAPACITY as isize, "{} bytes", heap.grown());
}

#[test]
fn a_cache_that_was_large_becomes_small_again() {
    let heap = Heap::take();
    for shards in [1, 8] {
        let cache = builder("auto", 200_000).shards(shards).build().unwrap();
        (0..400_000).for_each(|key| _ = cache.get_or_insert_with(key % 300_000, || 0));
        cache.set_capacity(16);
        (0..10_000).for_each(|key| _ = cache.get_or_insert_with(key % 40, || 0));
        assert!(heap.grown() <= 64_000, "{} bytes in {shards} shards", heap.grown());
    }
}

#[test]
fn the_estimator_forgets_a_cache_that_was_emptied() {
    let heap = Heap::take();
    for policy in ["auto", "fifo", "lru:boost=2"] {
        let cache = builder(policy, 20_000).build().unwrap();
        (0..20_000).for_each(|key| _ = cache.get_or_insert_with(key, || 0));
        cache.retain(|_, _| false);
        (0..300_000).for_each(|_| _ = cache.get_or_insert_with(7, || 0));
        assert!(heap.grown() < 400_000, "{policy}: {} bytes", heap.grown());
    }
}

#[test]
fn memory_follows_a_modest_shrink() {
    const KEYS: u64 = 20_000;
    let heap = Heap::take();
    for (policy, shards, percent) in [("auto", 1, 55), ("lru", 8, 80), ("k-lru:2", 3, 30)] {
        let builder = Cache::builder().seed(1).capacity(KEYS).shards(shards);
        let cache = builder.policy(policy.parse().unwrap()).build().unwrap();
        (0..2 * KEYS).for_each(|key| _ = cache.get_or_insert_with(key, || [0_u8; 1000]));
        cache.set_capacity(KEYS * percent / 100);
        let held = 1000 * cache.len() as isize;
        assert!(heap.grown() <= held * 13 / 10, "{policy}: {} bytes for {held}", heap.grown());
    }
}

#[test]
fn a_load_with_no_second_caller_allocates_nothing() {
    let heap = Heap::take();
    let cache = builder("lru", 100).shards(1).estimator(false).build().unwrap();
    let load =
        |keys: std::ops::Range<u64>| keys.for_each(|key| _ = cache.get_or_insert_with(key, || 0));
    load(0..5000);
    let before = heap.allocations();
    load(5000..15_000);
    // The meta-caches' upkeep has a few, and so may the test harness.
    assert!(heap.allocations() - before < 1000);
}

#[test]
fn a_bulk_loader_that_yields_for_each_key_takes_linear_work_and_leaves_nothing() {
    const KEYS: u64 = 80_000;
    let heap = Heap::take();
    let cache = builder("lru", 10).estimator(false).build().unwrap();
    let loader = async |keys: Vec<u64>| {
        // Nothing that grows with the batch may be copied for each poll.
        let (before, mut most) = (heap.grown(), 0);
        for _ in &keys {
            futures_lite::future::yield_now().await;
            most = most.max(heap.grown() - before);
        }
        assert!(most < 10_000, "{most} bytes");
        keys.into_iter().map(|key| (key, key))
    };
    let found = futures_lite::future::block_on(cache.get_or_insert_many_async(0..KEYS, loader));
    assert_eq!(found.len() as u64, KEYS);
    drop(found);
    assert!(heap.grown() < 100_000, "{} bytes", heap.grown());
}

/// A busy cache loads again what has expired, so by the system's clock the memory waits a moment.
#[test]
fn memory_comes_back_soon_after_a_wave_of_expiry() {
    const KEYS: u64 = 40_000;
    let heap = Heap::take();
    for (shards, maintains) in [(1, false), (4, false), (4, true)] {
        let cache = builder("lru", KEYS).shards(shards).estimator(false).build().unwrap();
        let (life, start) = (SECOND / 2, Instant::now());
        (0..KEYS).for_each(|key| _ = cache.insert_with_ttl(key, 1, life));
        let full = heap.grown();
        std::thread::sleep(life);
        if maintains {
            cache.maintain();
        }
        while heap.grown() >= full / 10 {
            assert!(!maintains && start.elapsed() < 60 * SECOND, "{} of {full}", heap.grown());
            assert_eq!(cache.get(&KEYS), None);
        }
        cache.check_invariants();
    }
}

#[test]
fn memory_comes_back_however_the_entries_leave() {
    const KEYS: u64 = 40_000;
    type Empty = fn(&Cache<u64, u64>, &ManualClock);
    let ways: [(&str, Empty); 6] = [
        ("remove", |cache, _| (0..KEYS).for_each(|key| _ = cache.remove(&key))),
        ("retain", |cache, _| cache.retain(|&key, _| key < 10)),
        ("clear", |cache, _| cache.clear()),
        ("set_capacity", |cache, _| cache.set_capacity(10)),
        ("expiry", |cache, clock| {
            clock.advance(SECOND);
            (0..1000).for_each(|_| _ = cache.get(&KEYS));
        }),
        ("heavier entries", |cache, _| (0..300).for_each(|key| _ = cache.insert(!key, 200))),
    ];
    let heap = Heap::take();
    for (name, empty) in ways {
        for shards in [1, 4] {
            let clock = ManualClock::new();
            let builder = builder("lru", KEYS).shards(shards).estimator(false).clock(&clock);
            let cache = builder.weigher(|_, &value| value).time_to_live(SECOND).build().unwrap();
            (0..KEYS).for_each(|key| _ = cache.insert(key, 1));
            let full = heap.grown();
            empty(&cache, &clock);
            assert!(heap.grown() < full / 10, "{name}: {} of {full} bytes", heap.grown());
        }
    }
}
