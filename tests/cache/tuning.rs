//! Promise 7: a change of setting flushes nothing, and no traffic breaks the model.

use std::hash::BuildHasher;

use checache::{Cache, Cause, ManualClock};

use crate::support::*;

/// Checks every figure that the model publishes, and returns whether it predicts.
fn check_figures<S: BuildHasher>(cache: &Cache<u64, u64, S>) -> bool {
    let (stats, advice) = (cache.stats(), cache.advice());
    let named = [advice.current(), advice.recommended(), advice.best_k(), advice.best_q()];
    let listed = advice.candidates().iter().chain(advice.by_capacity());
    let predicted = named.iter().flatten().chain(listed).map(|prediction| prediction.hit_ratio());
    for ratio in predicted.chain(stats.predicted_hit_ratio()).chain(stats.achieved_hit_ratio()) {
        assert!((0.0..=1.0).contains(&ratio), "{ratio} in {advice:?}");
    }
    let times = (0..10).map(|stage| advice.characteristic_time(stage));
    for time in times.chain([advice.window_time(), Some(stats.predicted_hits())]).flatten() {
        assert!(time.is_finite() && time >= 0.0, "{time} in {advice:?}");
    }
    cache.check_invariants();
    advice.current().is_some()
}

#[test]
fn no_change_of_policy_flushes_anything() {
    for_every_shape(|shape| {
        let (cache, mut random) = (shape.cache(300), fastrand::Rng::with_seed(8));
        for next in POLICIES {
            cache.set_policy(policy(shape.0));
            (0..700).for_each(|_| _ = cache.get_or_insert_with(random.u64(..900), || 0));
            let before = contents(&cache);
            cache.set_policy(policy(next));
            assert_eq!((contents(&cache), cache.policy()), (before, policy(next)));
            let evicted = cache.stats().evictions(Cause::Capacity);
            cache.force_insert(random.u64(1000..), 0);
            assert!(cache.stats().evictions(Cause::Capacity) <= evicted + 1);
            check_figures(&cache);
        }
    });
}

#[test]
fn a_cache_stays_full_through_its_own_switches() {
    for name in ["auto", "auto:k", "auto:q"] {
        let (cache, mut random) = (Shape(name, None).cache(300), fastrand::Rng::with_seed(9));
        (0..300).for_each(|key| _ = cache.insert(!key, 0));
        for step in 0..120_000 {
            let skewed = (10_000_f64.powf(random.f64())) as u64;
            let key = if step / 40_000 == 1 { step / 4 + random.u64(..200) } else { skewed };
            cache.get_or_insert_with(key, || 0);
            assert_eq!(cache.len(), 300);
        }
        assert!(cache.stats().switches() > 0, "the traffic should make {name} switch");
    }
}

#[test]
fn too_little_data_gives_no_prediction() {
    for_every_shape(|shape| {
        let cache = shape.cache(1000);
        assert!(!check_figures(&cache));
        (0..5).for_each(|key| _ = cache.get_or_insert_with(key, || 0));
        cache.maintain();
        assert!(!check_figures(&cache) && cache.stats().predicted_hit_ratio().is_none());
    });
}

type Traffic<S> = fn(&Cache<u64, u64, S>, u64, u64);

/// Each is given a step number and a value.
fn odd_traffic<S: BuildHasher>() -> [Traffic<S>; 7] {
    [
        |cache, _, value| _ = cache.get_or_insert_with(0, || value),
        |cache, step, value| _ = cache.get_or_insert_with(step, || value),
        |cache, step, value| _ = cache.get_or_insert_with(step % 101, || value),
        |cache, step, _| _ = cache.get(&(step % 50)),
        |cache, step, value| _ = cache.force_insert(step % 500, value),
        |cache, step, value| _ = (cache.get_or_insert_with(step % 9, || value), cache.remove(&1)),
        |cache, step, value| _ = (cache.get(&(step % 70)), cache.insert(step % 71, value)),
    ]
}

const MODELLED: [&str; 4] = ["auto", "auto:q", "fifo", "k-random:2"];

#[test]
fn odd_traffic_capacities_and_weights_give_sound_figures() {
    watched(|| {
        let weights: [fn(u64) -> u64; 4] =
            [|_| 0, |_| 1, |step| u64::MAX >> (step % 64), |step| (step % 2) << 62];
        let mut predictions = 0;
        for name in MODELLED {
            for capacity in [0, 1, 100, 1 << 40, u64::MAX] {
                for weight in weights {
                    for traffic in odd_traffic() {
                        let cache = Shape(name, Some(2)).weighted(capacity);
                        for step in 0..1500 {
                            traffic(&cache, step, weight(step));
                        }
                        cache.maintain();
                        predictions += u32::from(check_figures(&cache));
                    }
                }
            }
        }
        assert!(predictions > 50, "only {predictions} runs reached the model");
    });
}

#[test]
fn constant_hashes_give_sound_figures() {
    watched(|| {
        for name in MODELLED {
            for (capacity, hash) in [(1, 0), (60, 0), (60, u64::MAX), (u64::MAX, 0)] {
                for traffic in odd_traffic() {
                    let builder = Shape(name, None).builder(capacity).hasher(Constant(hash));
                    let cache = builder.build().unwrap();
                    (0..1500).for_each(|step| traffic(&cache, step, 0));
                    cache.maintain();
                    check_figures(&cache);
                }
            }
        }
    });
}

#[test]
fn sudden_changes_of_capacity_weight_and_time_give_sound_figures() {
    watched(|| {
        for (seed, name) in (0..).zip(POLICIES) {
            let (clock, mut random) = (ManualClock::new(), fastrand::Rng::with_seed(seed));
            let builder = Shape(name, None).builder(100).weigher(|_, &value| value);
            let cache = builder.time_to_idle(SECOND).clock(&clock).build().unwrap();
            for _ in 0..40 {
                let scale = random.u32(..64);
                match random.u8(..4) {
                    0 => cache.set_capacity(u64::MAX >> scale),
                    1 => cache.set_capacity(random.u64(..200)),
                    _ => clock.advance(SECOND * random.u32(..2)),
                }
                let traffic = random.choice(odd_traffic()).unwrap();
                let weight = cache.capacity() >> (scale % 12);
                (0..1200).for_each(|step| traffic(&cache, step, weight));
                check_figures(&cache);
            }
        }
    });
}

/// Entries that had ranks are due in the future. After a switch to a setting with none, the search for
/// a victim must still accept what it finds.
#[test]
fn an_insert_after_a_switch_away_from_ranks_returns() {
    watched(|| {
        for seed in 0..20 {
            let build = |capacity| {
                let builder = checache::Cache::builder().seed(seed).shards(1).capacity(capacity);
                builder.weigher(|_: &u64, &weight: &u64| weight).build().unwrap()
            };
            let cache = build(369);
            (0..112).for_each(|key| _ = cache.insert(key, 1));
            cache.insert(112, 256);
            cache.insert(113, 1);
            cache.set_policy(policy("lru"));
            assert!(cache.insert(114, 2).is_stored());

            for next in POLICIES {
                let (cache, mut random) = (build(100_000), fastrand::Rng::with_seed(seed));
                for key in (0..).take_while(|_| cache.weight() < 90_000) {
                    cache.insert(key, 1 << random.u8(..10));
                }
                cache.set_policy(policy(next));
                for key in 10_000..10_500 {
                    assert!(cache.force_insert(key, 1 << random.u8(..10)).is_stored());
                }
                cache.check_invariants();
            }
        }
    });
}
