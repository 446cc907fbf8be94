//! Live predictions against what the cache then achieves.

use std::hash::{Hash, Hasher};
use std::time::Duration;

use checache::trace::Request;
use checache::{Cache, Cause, ManualClock, Stats, WhatIf};

use crate::{builder, cache, error_by_stretch, request, run, serve, size, zipf};

const POLICIES: [&str; 12] = [
    "auto",
    "auto:k",
    "auto:q",
    "lru",
    "fifo",
    "random",
    "q-lru:0.1",
    "k-lru:2",
    "k-lru:4",
    "k-random:2",
    "lru:boost=2",
    "k-lru:3:q=0.5:window=0.25:history=2",
];

/// Predicted less achieved, in points, over the second half of the keys.
fn error(cache: &Cache<u64, u64>, keys: &[u64], mut serve: impl FnMut(u64)) -> f64 {
    let (first, second) = keys.split_at(keys.len() / 2);
    first.iter().for_each(|&key| serve(key));
    let warm = cache.stats();
    second.iter().for_each(|&key| serve(key));
    let end = cache.stats();
    let requests = end.requests() - warm.requests();
    assert_eq!(end.predicted_requests() - warm.predicted_requests(), requests, "{cache:?}");
    let predicted = end.predicted_hits() - warm.predicted_hits();
    100.0 * (predicted - (end.hits() - warm.hits()) as f64) / requests as f64
}

/// Checks every policy at each capacity, with this many requests.
fn check_steady(catalogue: u64, sizes: &[(u64, usize)]) {
    let mut errors = Vec::new();
    for (exponent, hyper) in [(0.7, 1.0), (1.0, 1.0), (0.7, 10.0), (1.0, 10.0)] {
        let keys: Vec<u64> =
            zipf(exponent, catalogue, hyper).take(sizes[sizes.len() - 1].1).collect();
        for (&(capacity, requests), policy) in
            sizes.iter().flat_map(|size| POLICIES.map(|policy| (size, policy)))
        {
            let clock = ManualClock::new();
            let cache = builder(capacity, policy).clock(&clock).build().unwrap();
            let serve = |key| _ = (clock.advance(Duration::from_micros(50)), request(&cache, key));
            let error = error(&cache, &keys[..requests], serve).abs();
            errors.push((error, format!("{policy} at {capacity}, Zipf {exponent}, hyper-{hyper}")));
        }
    }
    errors.sort_by(|a, b| b.0.total_cmp(&a.0));
    let mean = errors.iter().map(|error| error.0).sum::<f64>() / errors.len() as f64;
    println!("{} runs, mean {mean:.2}, worst {:.2?}", errors.len(), &errors[..5]);
    assert!(mean <= 0.7 && errors[0].0 <= 1.5);
}

#[test]
fn every_policy_is_predicted_on_steady_traffic() {
    check_steady(50_000, &[(1000, 160_000)]);
}

#[test]
#[ignore = "half a billion requests: run it in release"]
fn every_policy_is_predicted_at_every_capacity() {
    check_steady(1_000_000, &[(1000, 1_000_000), (10_000, 3_000_000), (100_000, 8_000_000)]);
}

#[test]
fn mixed_sizes_are_predicted() {
    let keys: Vec<u64> = zipf(0.8, 200_000, 1.0).take(400_000).collect();
    for (megabytes, policy) in [
        (100, "auto"),
        (1000, "auto"),
        (300, "lru"),
        (300, "k-lru:2"),
        (300, "q-lru:0.1"),
        (300, "fifo"),
        (100, "k-lru:2:gamma=1"),
    ] {
        let (builder, clock) = (builder(megabytes << 20, policy), ManualClock::new());
        let cache = builder.weigher(|&key, _| size(key)).clock(&clock).build().unwrap();
        let serve = |key| _ = (clock.advance(Duration::from_micros(50)), request(&cache, key));
        let error = error(&cache, &keys, serve);
        println!("{policy} with {megabytes} MiB: {error:+.2}");
        assert!(error.abs() <= 2.0, "{cache:?}");
    }
}

#[test]
fn expiry_is_predicted() {
    let keys: Vec<u64> = zipf(0.9, 20_000, 1.0).take(400_000).collect();
    for (policy, requests) in
        [("auto", 25_000), ("lru", 11_000), ("k-lru:2", 27_000), ("fifo", 8000), ("random", 7000)]
    {
        let clock = ManualClock::new();
        let cache = builder(5000, policy)
            .time_to_live(Duration::from_micros(50 * requests))
            .clock(&clock)
            .build()
            .unwrap();
        let error = error(&cache, &keys, |key| {
            clock.advance(Duration::from_micros(50));
            request(&cache, key);
        });
        let immortal = 100.0 - run(&crate::cache(5000, policy), keys.iter().copied());
        let share = 1.0 - immortal / (100.0 - 100.0 * cache.stats().hit_ratio().unwrap());
        println!("{policy}: {error:+.2}, with {share:.2} of the misses from expiry");
        assert!(share >= 0.15 && error.abs() <= 2.0, "{cache:?}");
    }
}

#[test]
fn removals_are_predicted() {
    let keys: Vec<u64> = zipf(0.9, 20_000, 1.0).take(300_000).collect();
    for policy in ["auto", "lru", "fifo"] {
        let (cache, mut random) = (cache(3000, policy), fastrand::Rng::with_seed(1));
        let error = error(&cache, &keys, |key| match random.u8(..10) {
            0 => _ = cache.remove(&key),
            _ => _ = request(&cache, key),
        });
        assert!(cache.stats().evictions(Cause::Removed) > 10_000);
        assert!(error.abs() <= 2.0, "{error}: {cache:?}");
    }
}

#[test]
fn predictions_and_what_ifs_follow_every_turn_of_the_traffic() {
    let phases = zipf(0.8, 50_000, 1.0).take(40_000).chain((0..1500).cycle().take(30_000));
    let phases = phases.chain(100_000..120_000).chain(zipf(1.0, 50_000, 10.0).take(30_000));
    let requests: Vec<_> = phases.map(|key| Request { key, size: 1 }).collect();
    let stretches = |capacity, policy| serve(builder(capacity, policy), &requests, 40);
    let stats = stretches(1000, "auto");
    assert!(error_by_stretch(&stats, &stats, Stats::predicted_hits) < 1.0);
    for (what_if, twin) in [
        (WhatIf::Lru, stretches(1000, "lru")),
        (WhatIf::HalfCapacity, stretches(500, "auto")),
        (WhatIf::DoubleCapacity, stretches(2000, "auto")),
    ] {
        let error = error_by_stretch(&stats, &twin, |stats| stats.hits_if(what_if));
        assert!(error < 2.0, "{what_if:?}: {error}");
        assert!(stats.is_sorted_by(|a, b| a.hits_if(what_if) <= b.hits_if(what_if)));
    }
}

/// The model knows a key by its hash, and so takes all versions of a page for one.
#[derive(PartialEq, Eq)]
struct Versioned(u64, u64);

impl Hash for Versioned {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.hash(state);
    }
}

#[test]
fn a_cache_that_is_made_worse_behind_the_models_back_opens_a_gap() {
    let [honest, harmed] = [1, 4].map(|versions| {
        let builder = Cache::builder().capacity(1000).seed(1).policy("k-lru:2".parse().unwrap());
        let cache = builder.build().unwrap();
        for (at, key) in (0..).zip(zipf(0.9, 20_000, 1.0).take(100_000)) {
            cache.get_or_insert_with(Versioned(key, at % versions), || ());
        }
        let stats = cache.stats();
        [stats.predicted_hits(), stats.achieved_hits() as f64]
            .map(|hits| hits / stats.predicted_requests() as f64)
    });
    assert!((honest[0] - honest[1]).abs() < 0.01 && (harmed[0] - honest[0]).abs() < 0.002);
    // ChecacheModelDrifted fires on a gap of 5 points.
    assert!(harmed[0] - harmed[1] > 0.1, "{harmed:?}");
}
