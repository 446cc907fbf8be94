//! `auto` stays close to LRU on traffic that is made to mislead it.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use checache::Cache;

use crate::{cache, mixes, run, zipf};

const CAPACITY: u64 = 5000;

/// Writes keys, and reads and removes each 3,500 writes later. Yields whether each read was a hit.
fn queue(cache: &Cache<u64, u64>) -> impl Iterator<Item = bool> {
    const FIRST_KEY: u64 = 1 << 40;
    const GAP: u64 = 3500;
    (FIRST_KEY..FIRST_KEY + GAP).for_each(|key| _ = cache.insert(key, key));
    (FIRST_KEY..).map(|key| {
        cache.insert(key + GAP, key);
        (cache.get(&key).is_some(), cache.remove(&key)).0
    })
}

#[test]
fn a_queue_after_ordinary_traffic_hits_within_three_capacities() {
    let cache = cache(CAPACITY, "auto");
    run(&cache, zipf(0.9, 100_000, 1.0).take(150_000));
    let later = queue(&cache).skip(3 * CAPACITY as usize).take(100_000);
    let misses = later.filter(|is_hit| !is_hit).count();
    assert!(misses <= 500, "{misses} misses in {cache:?}");
}

/// Requests for some hot keys, for keys that return once, and for keys that never do. The chances are those of the
/// first two kinds, and a return comes after `gap` requests, give or take the part `spread`.
fn pairs(hot_keys: u64, chances: [f64; 2], gap: f64, spread: f64) -> Vec<u64> {
    let (mut random, mut due) = (fastrand::Rng::with_seed(1), BinaryHeap::new());
    let next = |now: u64| {
        if due.peek().is_some_and(|&Reverse((time, _))| time <= now) {
            return due.pop().map(|Reverse((_, key))| key).unwrap();
        }
        let (draw, new_key) = (random.f64(), hot_keys + now);
        if draw < chances[0] {
            return random.u64(..hot_keys);
        }
        if draw < chances[0] + chances[1] {
            let gap = gap * (1.0 + spread * (2.0 * random.f64() - 1.0));
            due.push(Reverse((now + gap as u64, new_key)));
        }
        new_key
    };
    (0..600_000).map(next).collect()
}

#[test]
fn keys_that_come_twice_get_a_window_as_long_as_their_gap() {
    for keys in [pairs(2000, [0.55, 0.2], 2500.0, 0.25), pairs(2250, [0.75, 0.12], 4000.0, 0.1)] {
        let hits = |policy: &str| run(&cache(CAPACITY, policy), keys.iter().copied());
        let with_window =
            |share| hits(&format!("k-lru:2:window={share}:history=3:merge-bursts:timely"));
        let best = [0.3, 0.4, 0.5, 0.6, 0.7].map(with_window).into_iter().fold(0.0, f64::max);
        let (auto, lru) = (hits("auto"), hits("lru"));
        assert!(auto >= best - 1.5 && auto > lru, "auto {auto}, the best window {best}, LRU {lru}");
    }
}

/// The manual's promise, on traffic that turns against whatever `auto` has just learnt.
#[test]
fn a_turn_in_the_traffic_costs_under_two_misses_an_entry() {
    const ENTRIES: u64 = 1000;
    let loop_too_long = || (0..ENTRIES * 3 / 2).cycle().take(60_000).collect();
    let steady = || zipf(0.8, 20_000, 1.0).take(60_000).collect();
    let teachers: [&dyn Fn() -> Vec<u64>; 2] = [&loop_too_long, &steady];
    for (teacher, gap) in teachers.into_iter().flat_map(|it| [100, 300, 450].map(|gap| (it, gap))) {
        let caches = ["auto", "lru"].map(|policy| cache(ENTRIES, policy));
        caches.iter().for_each(|cache| _ = run(cache, teacher()));
        // Each key comes twice, and LRU is just long enough to hit it.
        let twice = (1 << 40..).flat_map(|key: u64| [key + gap, key]);
        let (mut behind, mut most_behind) = (0, 0);
        for key in twice.take(60_000) {
            let [auto, lru] = caches.each_ref().map(|cache| i64::from(crate::request(cache, key)));
            behind += lru - auto;
            most_behind = most_behind.max(behind);
        }
        println!("{most_behind} behind with a gap of {gap}");
        assert!(
            most_behind < 2 * ENTRIES as i64,
            "{most_behind} with a gap of {gap}: {:?}",
            caches[0]
        );
    }
}

/// Runs the mixes of these seeds, prints the worst of them, and holds them to the manual's bounds.
fn check_mixes(seeds: std::ops::Range<u64>, largest: u64) {
    let mut all: Vec<_> = seeds.map(|seed| (seed, mixes::run(seed, largest, "auto"))).collect();
    let gain = |mix: &mixes::Outcome| mix.hit_ratio - mix.lru_hit_ratio;
    let mean = all.iter().map(|(_, mix)| gain(mix)).sum::<f64>() / all.len() as f64;
    println!("{} mixes, {mean:+.2} points on LRU on average", all.len());

    all.sort_by(|a, b| gain(&a.1).total_cmp(&gain(&b.1)));
    let worst_gain = gain(&all[0].1);
    for (seed, mix) in &all[..3] {
        println!("{:+.2} on LRU with seed {seed}: {}", gain(mix), mix.story);
    }
    all.sort_by(|a, b| b.1.prediction_error.abs().total_cmp(&a.1.prediction_error.abs()));
    let far_off = all.iter().filter(|(_, mix)| mix.prediction_error.abs() > 2.0).count();
    for (seed, mix) in &all[..3] {
        println!("Predicted {:+.2} off with seed {seed}: {}", mix.prediction_error, mix.story);
    }
    println!("{far_off} predictions are over 2 points off");
    assert!(worst_gain >= -1.5 && far_off <= all.len().div_ceil(100));
}

#[test]
fn mixes_are_never_far_below_lru_and_are_predicted() {
    check_mixes(0..36, 1500);
}

#[test]
#[ignore = "two billion calls: run it in release"]
fn a_thousand_mixes_are_never_far_below_lru_and_are_predicted() {
    check_mixes(0..1000, 50_000);
}

/// The candidates' stale entries from earlier phases fill the estimator's table. The keys of a queue, which are in no
/// meta-cache, must still get records.
#[test]
fn a_queue_after_other_traffic_is_predicted() {
    let outcome = mixes::run(786, 50_000, "auto");
    assert!(outcome.prediction_error.abs() < 0.5, "{}", outcome.story);
}
