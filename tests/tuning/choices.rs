//! Which settings the tuner takes, and what it advises.

use checache::trace::synthetic::Pattern;
use checache::{Cache, Setting};

use crate::{builder, cache, run, turn_over, zipf};

fn steady() -> impl Iterator<Item = u64> {
    zipf(0.8, 100_000, 1.0)
}

fn bursty() -> impl Iterator<Item = u64> {
    zipf(1.0, 100_000, 10.0)
}

#[test]
fn auto_k_filters_independent_traffic() {
    let cache = cache(1000, "auto:k");
    run(&cache, steady().take(200_000));
    let setting = cache.stats().setting();
    assert!(setting.k() >= 2 && setting.q() == 1.0 && setting.window() == 0.0, "{setting}");
}

#[test]
fn auto_q_is_reluctant_on_independent_traffic() {
    let cache = cache(1000, "auto:q");
    run(&cache, steady().take(200_000));
    let setting = cache.stats().setting();
    assert!(setting.q() <= 0.1 && setting.k() == 1 && setting.window() == 0.0, "{setting}");
}

#[test]
fn auto_q_stays_open_on_bursty_traffic() {
    let (cache, mut keys) = (cache(1000, "auto:q"), bursty());
    for _ in 0..100 {
        turn_over(&cache, &mut keys, 1);
        assert!(cache.stats().setting().q() >= 0.5, "{}", cache.advice());
    }
}

/// Each shift comes both soon after the last and long after it.
#[test]
fn the_setting_follows_a_shift_within_20_turnovers() {
    for before in [40, 300] {
        let (cache, mut steady, mut bursty) = (cache(1000, "auto:q"), steady(), bursty());
        turn_over(&cache, &mut steady, before);
        assert!(cache.stats().setting().q() <= 0.1, "{}", cache.advice());
        turn_over(&cache, &mut bursty, 20);
        assert!(cache.stats().setting().q() >= 0.5, "{}", cache.advice());
        turn_over(&cache, &mut bursty, before);
        turn_over(&cache, &mut steady, 20);
        assert!(cache.stats().setting().q() <= 0.1, "{}", cache.advice());
    }
}

#[test]
fn a_restored_setting_is_not_left_on_the_first_evidence() {
    // Each key comes twice, too far apart for this window.
    let mut keys = (0..).map(|n| n / 2 + n % 2 * 100);
    let old = cache(2000, "k-lru:6:window=0.005:merge-bursts:timely");
    turn_over(&old, &mut keys, 2);
    let new = cache(2000, "auto");
    new.restore(old.snapshot());
    for is_kept in [true, false] {
        run(&new, keys.by_ref().take(1200));
        assert_eq!(new.stats().setting() == old.stats().setting(), is_kept);
    }
}

#[test]
fn auto_k_follows_a_shift_within_20_turnovers() {
    // With so few keys, bursts make plain LRU the best.
    let (cache, mut steady, mut bursty) = (cache(1000, "auto:k"), steady(), zipf(0.7, 6000, 10.0));
    turn_over(&cache, &mut steady, 60);
    assert!(cache.stats().setting().k() >= 2, "{}", cache.advice());
    turn_over(&cache, &mut bursty, 20);
    assert_eq!(cache.stats().setting().k(), 1, "{}", cache.advice());
    turn_over(&cache, &mut steady, 20);
    assert!(cache.stats().setting().k() >= 2, "{}", cache.advice());
}

#[test]
fn auto_beats_lru_where_it_can_and_matches_it_elsewhere() {
    let pattern = |pattern: Pattern| pattern.keys(1).unwrap().take(200_000).collect::<Vec<_>>();
    let cases = [
        ("steady", steady().take(200_000).collect(), 9.0),
        ("looping", pattern(Pattern::Loop { keys: 1300 }), 73.0),
        ("scanning", pattern(Pattern::Scan { exponent: 0.8, catalogue: 20_000 }), 7.0),
        ("bursty", bursty().take(200_000).collect(), 0.0),
        // Each key comes twice, 800 requests apart, and never again: only recency helps. The
        // gap is the widest window's to the entry, which misleads the model at first.
        ("sliding", (0..100_000).flat_map(|key| [key + 400, key]).collect(), -2.0),
    ];
    for (name, keys, gain) in cases {
        let [auto, lru] =
            ["auto", "lru"].map(|policy| run(&cache(1000, policy), keys.iter().copied()));
        assert!(auto >= lru + gain, "{name}: {auto} against {lru}");
    }
}

#[test]
fn a_fixed_policy_advises_without_switching_and_the_advice_comes_true() {
    let (cache, mut keys) = (cache(1000, "lru"), steady());
    let before = run(&cache, keys.by_ref().take(100_000));
    assert_eq!((cache.stats().setting(), cache.stats().switches()), (Setting::lru(), 0));

    let (advice, entries) = (cache.advice(), cache.len());
    let recommended = advice.recommended().unwrap();
    assert!(
        advice.best_k().unwrap().setting().k() >= 2 && advice.best_q().unwrap().setting().q() < 1.0
    );
    assert!(advice.to_string().contains(&recommended.setting().to_string()));
    cache.set_policy(recommended.policy());
    assert_eq!(cache.len(), entries);

    run(&cache, keys.by_ref().take(100_000));
    let after = run(&cache, keys.take(100_000));
    assert!(
        after > before + 9.0 && (after - 100.0 * recommended.hit_ratio()).abs() < 1.5,
        "{after}: {advice}"
    );
}

#[test]
fn the_advice_on_capacity_comes_true() {
    let keys: Vec<u64> = steady().take(300_000).collect();
    let advised = cache(2000, "k-lru:2");
    run(&advised, keys.iter().copied());
    let advice = advised.advice();
    assert_eq!(
        advice.by_capacity().iter().map(|at| at.capacity()).collect::<Vec<_>>(),
        [500, 1000, 2000, 4000, 8000]
    );
    for prediction in advice.by_capacity() {
        let resized = cache(prediction.capacity(), "k-lru:2");
        run(&resized, keys[..100_000].iter().copied());
        let achieved = run(&resized, keys[100_000..].iter().copied());
        assert!((achieved - 100.0 * prediction.hit_ratio()).abs() < 2.0, "{achieved}: {advice}");
    }
}

#[test]
fn there_is_no_prediction_without_data() {
    let young: Cache<u64, u64> = Cache::new(1000);
    run(&young, 0..50);
    let blind = builder(1000, "lru").estimator(false).build().unwrap();
    run(&blind, steady().take(20_000));
    for cache in [young, blind] {
        assert_eq!((cache.stats().predicted_hit_ratio(), cache.advice().current()), (None, None));
    }
}

#[test]
fn a_seed_repeats_a_run_whoever_looks_on() {
    let [quiet, watched] = [(); 2].map(|()| cache(500, "auto"));
    for (count, key) in bursty().take(50_000).chain(steady().take(50_000)).enumerate() {
        assert_eq!(crate::request(&quiet, key), crate::request(&watched, key));
        if count % 777 == 0 {
            let _ = (watched.stats(), watched.advice());
        }
    }
    assert_eq!(quiet.stats(), watched.stats());
}
