//! What members predict while room moves, and what the pool says of another capacity.

use checache::{Pool, WhatIf};

use crate::*;

/// A member's traffic: its requests in each round, and keys that fall off as a power of their rank.
#[derive(Clone, Copy)]
struct Traffic {
    rate: u32,
    keys: f64,
    skew: f64,
}

impl Traffic {
    const fn new(rate: u32, keys: f64, skew: f64) -> Self {
        Self { rate, keys, skew }
    }
}

/// Serves some rounds, and returns the hit ratio in points.
fn serve(caches: &[Numbers], traffic: &[Traffic], rounds: u32, random: &mut fastrand::Rng) -> f64 {
    let (mut hits, mut requests) = (0, 0);
    for _ in 0..rounds {
        for (cache, it) in caches.iter().zip(traffic) {
            for _ in 0..it.rate {
                hits += u32::from(request(cache, (random.f64().powf(it.skew) * it.keys) as u64));
                requests += 1;
            }
        }
    }
    100.0 * f64::from(hits) / f64::from(requests)
}

/// From `least` to `spread` times that, evenly on a log scale.
fn size(key: u64, least: f64, spread: f64) -> u64 {
    (least * spread.powf(fastrand::Rng::with_seed(key).f64())) as u64
}

/// Members with weights have small, middling and large entries.
fn members(pool: &Pool, spread: Option<f64>) -> [Numbers; 3] {
    members_of_sizes(pool, spread, [20.0, 200.0, 2000.0])
}

fn members_of_sizes(pool: &Pool, spread: Option<f64>, least: [f64; 3]) -> [Numbers; 3] {
    [(1, least[0]), (2, least[1]), (3, least[2])].map(|(seed, least)| {
        let builder = member(pool).seed(seed);
        match spread {
            Some(spread) => builder.weigher(move |&key, _| size(key, least, spread)).build(),
            None => builder.build(),
        }
        .unwrap()
    })
}

const SKEWED: [Traffic; 3] =
    [Traffic::new(5, 30_000.0, 5.0), Traffic::new(3, 20_000.0, 3.0), Traffic::new(2, 8000.0, 4.0)];
/// The first member has all that it can use, so more room goes to the others alone.
const SATED: [Traffic; 3] =
    [Traffic::new(5, 1500.0, 1.0), Traffic::new(4, 6000.0, 1.5), Traffic::new(1, 50_000.0, 2.0)];

#[test]
fn members_go_on_predicting_while_room_moves() {
    for (capacity, spread) in [(1 << 20, 10.0), (1 << 24, 100.0), (1 << 25, 1000.0)] {
        for traffic in [SKEWED, SATED] {
            let (pool, random) = (Pool::new(capacity), &mut fastrand::Rng::with_seed(1));
            let caches = members(&pool, Some(spread));
            serve(&caches, &traffic, 10_000, random);
            let before = caches.each_ref().map(Cache::stats);
            serve(&caches, &traffic, 30_000, random);
            let predicted = Vec::from_iter(caches.iter().zip(before).map(|(cache, before)| {
                let after = cache.stats();
                let predicted = after.predicted_requests() - before.predicted_requests();
                predicted as f64 / (after.requests() - before.requests()) as f64
            }));
            println!("{capacity}: {predicted:.2?} {:?}", caches.each_ref().map(Cache::len));
            assert!(predicted.iter().all(|&part| part > 0.9));
        }
    }
}

#[test]
fn the_what_ifs_are_near_real_pools_of_half_and_twice_the_capacity() {
    for (capacity, spread) in [(4000, None), (1 << 21, Some(10.0))] {
        for traffic in [SKEWED, SATED] {
            let run = |capacity| {
                let (pool, random) = (Pool::new(capacity), &mut fastrand::Rng::with_seed(1));
                let caches = members(&pool, spread);
                assert_eq!(pool.hit_ratio_if(WhatIf::DoubleCapacity), None);
                serve(&caches, &traffic, 30_000, random);
                let achieved = serve(&caches, &traffic, 10_000, random);
                let [half, double] =
                    [WhatIf::HalfCapacity, WhatIf::DoubleCapacity].map(|it| pool.hit_ratio_if(it));
                (achieved, [half, pool.predicted_hit_ratio(), double].map(|it| 100.0 * it.unwrap()))
            };
            let [half, own, double] = [capacity / 2, capacity, 2 * capacity].map(run);
            let (real, predicted) = ([half.0, own.0, double.0], own.1);
            println!("{capacity}: {predicted:.1?} predicted, {real:.1?} real");
            assert!(real.iter().zip(predicted).all(|(real, it)| (real - it).abs() < 2.0));
        }
    }
}

/// The first member's entries are so light that the cache's own bytes are most of their memory.
#[test]
fn the_what_if_for_twice_the_memory_is_near_a_real_pool() {
    for traffic in [SKEWED, SATED] {
        let [(_, predicted), (real, _)] = [32 << 20, 64 << 20].map(|budget| {
            let (pool, random) = (Pool::with_memory(budget), &mut fastrand::Rng::with_seed(1));
            let caches = members_of_sizes(&pool, Some(10.0), [4.0, 3000.0, 10_000.0]);
            serve(&caches, &traffic, 60_000, random);
            (serve(&caches, &traffic, 15_000, random), pool.hit_ratio_if(WhatIf::DoubleCapacity))
        });
        let predicted = 100.0 * predicted.unwrap();
        println!("32 MiB of memory: {predicted:.1} predicted for twice that, {real:.1} real");
        assert!((real - predicted).abs() < 2.0);
    }
}

#[test]
fn the_what_ifs_heed_ceilings_and_are_printed_and_exported() {
    let (pool, random) = (Pool::new(1000), &mut fastrand::Rng::with_seed(1));
    let caches = [member(&pool).capacity(1000).build().unwrap()];
    serve(&caches, &[Traffic::new(1, 4000.0, 1.0)], 50_000, random);
    let [half, double, lru] = [WhatIf::HalfCapacity, WhatIf::DoubleCapacity, WhatIf::Lru]
        .map(|what_if| pool.hit_ratio_if(what_if).unwrap());
    assert_eq!(Some(double), pool.predicted_hit_ratio());
    // With uniform requests, any policy hits as often as its part of the keys.
    for (ratio, expected) in [(half, 0.125), (double, 0.25), (lru, 0.25)] {
        assert!((ratio - expected).abs() < 0.02, "{ratio} for {expected}");
    }
    let mut exported = Vec::new();
    caches[0].visit_series(|series| {
        if series.name() == "checache_pool_scaled_hit_ratio" {
            exported.push((series.labels()[1].1.clone(), series.value()));
        }
    });
    let expected = [("0.5", half), ("1", double), ("2", double)];
    assert_eq!(exported, expected.map(|(scale, ratio)| (scale.to_string(), ratio)));
    let (half, double) = (100.0 * half, 100.0 * double);
    let line = format!("{half:.1}% with half the capacity, {double:.1}% with twice");
    assert!(pool.to_string().ends_with(&line), "{pool}");
}
