//! A memory budget beside the other features. `tests/soak/budgets.rs` measures the heap.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use checache::{Admission, BuildError, Builder, Cache, Engine, Pool};

const MIB: u64 = 1 << 20;

/// Each value is the number of bytes that it stands for.
fn sized() -> Builder<u64, u64> {
    Cache::builder().seed(1).weigher(|_, &size| size)
}

#[test]
fn a_budget_that_cannot_work_is_an_error() {
    let error = |builder: Builder<u64, u64>| builder.build().unwrap_err();
    assert!(matches!(error(sized().memory(MIB).capacity(10)), BuildError::MemoryAndCapacity));
    assert!(matches!(error(sized().memory(MIB).pool(&Pool::new(MIB))), BuildError::NoMemoryPool));
    let engine = Engine::<u64>::builder().pool(&Pool::with_memory(MIB)).build();
    assert!(matches!(engine, Err(BuildError::EngineInMemoryPool)));
    for budget in [0, 1000] {
        let error = error(sized().memory(budget));
        let BuildError::TooLittleMemory(given, least) = error else { panic!("{error}") };
        assert!(given == budget && error.to_string().contains(&least.to_string()));
        let cache = sized().memory(least).policy("lru".parse().unwrap()).build().unwrap();
        (0..1000)
            .for_each(|key| assert!(cache.insert(key, 8).is_stored() && cache.contains_key(&key)));
    }
}

#[test]
fn weights_and_bytes_stay_what_the_weigher_says() {
    let left = Arc::new(AtomicU64::new(0));
    let listener = {
        let left = Arc::clone(&left);
        move |_, size, _| _ = left.fetch_add(size, Relaxed)
    };
    let cache = sized().memory(4 * MIB).on_evict(listener).build().unwrap();
    let (mut random, mut hit, mut missed) = (fastrand::Rng::with_seed(1), 0, 0);
    for _ in 0..150_000 {
        let key = (random.f64().powi(3) * 100_000.0) as u64;
        let size = key % 97;
        match cache.get(&key) {
            Some(_) => hit += size,
            None => missed += (cache.insert(key, size), size).1,
        }
    }
    let stats = cache.stats();
    let bytes = [stats.bytes_hit(), stats.bytes_missed(), stats.bytes_written()];
    assert_eq!(bytes, [hit, missed, missed].map(Some));
    assert_eq!([cache.weight(), stats.weight()], [missed - left.load(Relaxed); 2]);
    assert_eq!([cache.capacity(), stats.capacity()], [4 * MIB; 2]);
    assert_eq!(cache.advice().current().map(|current| current.capacity()), Some(4 * MIB));
    assert_eq!(cache.peek_info(&1).map(|info| info.weight()), Some(1));
    let predicted =
        stats.predicted_bytes_hit().unwrap() / stats.achieved_bytes_hit().unwrap() as f64;
    assert!((0.85..1.15).contains(&predicted), "{predicted}");
    assert_eq!(cache.insert(0, 4 * MIB), Admission::TooHeavy);
}

#[test]
fn no_write_evicts_much_more_than_its_own_room_when_the_heap_grows() {
    let evicted = Arc::new(AtomicU64::new(0));
    let listener = {
        let evicted = Arc::clone(&evicted);
        move |_, _, _| _ = evicted.fetch_add(1, Relaxed)
    };
    let cache =
        sized().memory(4 * MIB).policy("lru".parse().unwrap()).on_evict(listener).build().unwrap();
    (0..150_000).for_each(|key| _ = cache.insert(key, 8));
    let before = cache.len();
    // A long history and a deadline for each entry nearly double the cache's own bytes.
    cache.set_policy("k-lru:2:window=0.1:history=6".parse().unwrap());
    for key in 150_000..300_000 {
        cache.get(&key);
        evicted.store(0, Relaxed);
        cache.insert_with_ttl(key, 8, std::time::Duration::from_secs(3600));
        assert!(evicted.load(Relaxed) < 300, "{evicted:?} at {key}");
    }
    assert!(
        cache.len() < before * 3 / 4
            && cache.weight() + cache.stats().own_bytes() < 4 * MIB * 105 / 100
    );
}

#[test]
fn threads_keep_a_pool_within_a_budget_that_moves() {
    let pool = Pool::with_memory(MIB);
    let members = [sized().pool(&pool).build().unwrap(), sized().pool(&pool).build().unwrap()];
    let alone = sized().memory(MIB).build().unwrap();
    std::thread::scope(|scope| {
        for seed in 0..3 {
            let (pool, caches) = (&pool, [&members[0], &members[1], &alone]);
            scope.spawn(move || {
                let mut random = fastrand::Rng::with_seed(seed);
                for call in 0..60_000 {
                    let (cache, key) = (caches[random.usize(..3)], random.u64(..50_000));
                    match random.u16(..10_000) {
                        0 => pool.set_capacity(random.u64(MIB / 8..2 * MIB)),
                        1 => caches[2].set_capacity(random.u64(MIB / 8..2 * MIB)),
                        2..500 => _ = cache.remove(&key),
                        _ => {
                            _ = cache.get_or_insert_with(key, || {
                                if call / 9000 % 2 == 0 { 8 } else { 900 }
                            })
                        }
                    }
                }
            });
        }
    });
    pool.set_capacity(MIB / 2);
    alone.set_capacity(MIB / 2);
    for heap in [pool.weight() + pool.own_bytes(), alone.weight() + alone.stats().own_bytes()] {
        assert!(heap <= MIB / 2 * 105 / 100, "{heap}");
    }
    members.iter().chain([&alone]).for_each(Cache::check_invariants);
}

fn heap(cache: &Cache<u64, u64>) -> u64 {
    cache.weight() + cache.stats().own_bytes()
}

fn serve(cache: &Cache<u64, u64>, size: u64) {
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..30_000 {
        cache.get_or_insert_with((random.f64().powi(3) * 50_000.0) as u64, || size);
    }
}

#[test]
fn a_ceiling_covers_the_members_tuner() {
    let pool = Pool::with_memory(256 * MIB);
    let cache = sized().pool(&pool).memory(4 * MIB).build().unwrap();
    serve(&cache, 300);
    assert!((4 * MIB * 90 / 100..4 * MIB * 105 / 100).contains(&heap(&cache)), "{cache:?}");
    cache.set_capacity(MIB);
    assert!(heap(&cache) < MIB * 105 / 100, "{}", heap(&cache));
}

#[test]
fn a_passing_capacity_or_a_restore_costs_no_room_for_good() {
    let new = || sized().memory(MIB).build().unwrap();
    let untouched = new();
    serve(&untouched, 1000);
    for passing in [0, u64::MAX] {
        let cache = new();
        cache.set_capacity(passing);
        (0..3000).for_each(|key| _ = cache.insert(key, 1000));
        cache.set_capacity(MIB);
        serve(&cache, 1000);
        assert!(cache.len() > untouched.len() * 9 / 10, "{} after {passing}", cache.len());
    }
    let restored = new();
    assert_eq!([restored.restore(untouched.snapshot()), restored.len()], [untouched.len(); 2]);
}

#[test]
fn the_lives_that_set_ttl_adds_are_paid_for() {
    let pool = Pool::with_memory(2 * MIB);
    for builder in [sized().memory(2 * MIB), sized().pool(&pool)] {
        let cache = builder.build().unwrap();
        (0..50_000).for_each(|key| _ = cache.insert(key, 8));
        let before = cache.len();
        (0..50_000).for_each(|key| _ = cache.set_ttl(&key, std::time::Duration::from_secs(999)));
        assert!(cache.len() < before * 9 / 10 && heap(&cache) < 2 * MIB * 105 / 100, "{cache:?}");
    }
}

#[test]
fn values_that_are_too_heavy_are_predicted_as_bytes_missed() {
    let cache = sized().capacity(4 * MIB).build().unwrap();
    let mut random = fastrand::Rng::with_seed(1);
    for key in (0..60_000).map(|_| 65_536_f64.powf(random.f64()) as u64) {
        cache.get_or_insert_with(key, || if key % 50 == 7 { 8 * MIB } else { 1000 });
    }
    let stats = cache.stats();
    let error = stats.predicted_bytes_hit().unwrap() - stats.achieved_bytes_hit().unwrap() as f64;
    assert!(error.abs() < 0.03 * stats.predicted_bytes().unwrap() as f64, "{stats:?}");
}

#[test]
fn a_small_tuner_goes_on_predicting_when_every_request_hits() {
    let cache = sized().memory(4 * MIB).build().unwrap();
    let serve = || {
        (0..100_000).for_each(|key| _ = cache.get_or_insert_with(key % 1000, || 0));
        cache.stats().predicted_requests()
    };
    let before = serve();
    assert_eq!(serve() - before, 100_000);
}
