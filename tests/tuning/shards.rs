//! Neither the number of shards nor their rough order shows in what a cache keeps.

use checache::{Builder, Cache};

use crate::{run, zipf};

fn lru() -> Builder<u64, u64> {
    Cache::builder().seed(1).policy("lru".parse().unwrap())
}

#[test]
fn entries_that_were_just_read_are_not_the_victims() {
    for capacity in [128, 1000, 10_000] {
        let cache = lru().capacity(capacity).build().unwrap();
        (0..capacity).for_each(|key| _ = cache.insert(key, key));
        (0..capacity).chain(0..capacity / 2).for_each(|key| assert!(cache.get(&key).is_some()));
        (0..capacity / 4).for_each(|key| _ = cache.insert(capacity + key, key));
        let lost = (0..capacity / 2).filter(|key| !cache.contains_key(key)).count();
        assert_eq!(lost, 0, "of {capacity}");
    }
}

#[test]
fn a_cache_that_was_built_huge_hits_as_one_that_was_built_small() {
    let [shrunk, small] = [u64::MAX, 200].map(|capacity| {
        let cache = Cache::builder().seed(1).capacity(capacity).shards(256).build().unwrap();
        cache.set_capacity(200);
        run(&cache, zipf(1.0, 5000, 1.0).take(100_000))
    });
    assert!((shrunk - small).abs() <= 1.0, "{shrunk} against {small}");
}

#[test]
fn few_heavy_entries_hit_alike_on_any_number_of_cores() {
    for shards in [1, 32, 256] {
        let cache = lru().capacity(100_000).weigher(|_, _| 1000).shards(shards).build().unwrap();
        let is_hit = |&key: &u64| (cache.insert(key + 33, key), cache.get(&key)).1.is_some();
        let hits = (0..20_000).filter(is_hit).count();
        assert!(hits >= 19_900, "{hits} with {shards} shards");
    }
}

#[test]
fn a_few_heavy_entries_among_light_ones_hit_as_in_one_shard() {
    let weigh =
        |&key: &u64, _: &u64| if fastrand::Rng::with_seed(key).u8(..10) == 0 { 910 } else { 10 };
    let [one, many] = [1, 256].map(|shards| {
        let cache = lru().capacity(100_000).weigher(weigh).shards(shards).build().unwrap();
        // Each set fills three quarters of the cache, and is read four times.
        run(&cache, (0..120_000).map(|at| at / 3000 * 1000 + at % 750))
    });
    assert!(one - many <= 1.0, "{many} against {one}");
}

#[test]
fn shards_cost_under_a_point_when_a_few_entries_are_most_of_the_weight() {
    let [one, many] = [1, 256].map(|shards| {
        let builder = Cache::builder().seed(1).capacity(100 << 20).shards(shards);
        let cache = builder.weigher(|&key, _| crate::size(key)).build().unwrap();
        run(&cache, zipf(0.8, 200_000, 1.0).take(300_000))
    });
    assert!(many > one - 1.0, "{many} against {one}");
}

/// Each key of the loop returns just before LRU would evict it, so a shard with more than its part of them misses all.
#[test]
fn a_loop_that_only_just_fits_is_kept_whatever_the_shards() {
    let cache = Cache::builder().seed(1).capacity(2000).build().unwrap();
    // Keys that come twice, nearly a turnover apart, send the cache to LRU.
    run(&cache, (1 << 40..).flat_map(|key: u64| [key + 900, key]).take(60_000));
    assert_eq!(cache.stats().setting(), checache::Setting::lru());
    let ratio = run(&cache, (0..1940).cycle().take(120_000));
    assert!(ratio > 95.0, "{ratio}: {cache:?}");
}
