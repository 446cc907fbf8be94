//! What the estimator and the tuner cost, and how long single calls take.
//!
//! `cargo bench --bench tuning`

mod common;

use std::time::Instant;

use checache::{Cache, Setting};
use common::peers::{Moka, NAMES, Ours, Peer, Quick, Ufo};
use common::race::{Laps, ROUND, Runner, WARM_UP, race, runner};
use common::{LOADS, draw, geometric_mean, zipf};

/// The cost is small beside the noise, and takes many heats to show.
const HEATS: usize = 15;
/// A long run goes through the timed keys this many times, and so includes the tuner's rests.
const LONG_RUN: usize = 10;
/// Runs of the same calls. A call's shortest time is free of interrupts and preemption.
const REPEATS: usize = 5;

fn untuned(capacity: u64, setting: Setting) -> Ours<u64> {
    let builder = Cache::builder().seed(1).capacity(capacity).policy(setting.into());
    builder.estimator(false).build().expect("valid options")
}

/// A cache with no estimator, which takes the setting of `tuned` before each round.
fn twin<'a>(tuned: Ours<u64>) -> Runner<'a, u64> {
    let twin = untuned(tuned.capacity(), tuned.stats().setting());
    let serve = runner(twin.clone());
    Box::new(move |keys| {
        twin.set_policy(tuned.stats().setting().into());
        serve(keys)
    })
}

/// Prints the cost of `auto` over the same setting with no estimator, and returns the ratio of
/// their times.
fn cost(name: &str, capacity: u64, keys: &[u64], threads: usize, passes: usize) -> f64 {
    let mut laps = [Laps::default(), Laps::default()];
    for _ in 0..HEATS {
        let tuned = Ours::new(capacity);
        let pair = [runner(tuned.clone()), twin(tuned)];
        // In turns, so that both go through the same settings.
        for keys in keys[..WARM_UP].chunks(ROUND) {
            pair.iter().for_each(|runner| _ = runner(keys));
        }
        for _ in 0..passes {
            let pass = race(&pair, keys, threads);
            laps.iter_mut().zip(pass).for_each(|(all, pass)| all.extend(pass));
        }
    }
    let (median, total) =
        (laps[1].speed_over(&laps[0]), laps[0].total_seconds() / laps[1].total_seconds());
    println!(
        "| {name} | {capacity} | {threads} | {:+.0}% | {:+.0}% |",
        100.0 * (median - 1.0),
        100.0 * (total - 1.0)
    );
    total
}

/// The microseconds of each call.
fn calls(cache: &impl Peer<u64>, keys: &[u64]) -> Vec<f32> {
    let mut times = Vec::with_capacity(2 * keys.len());
    let mut time = |start: Instant| times.push(start.elapsed().as_secs_f32() * 1e6);
    for key in keys {
        let start = Instant::now();
        let hit = cache.lookup(key).is_some();
        time(start);
        if !hit {
            let start = Instant::now();
            cache.store(*key, 1);
            time(start);
        }
    }
    times
}

/// The 99.99th percentile of a warm cache's calls.
fn tail<C: Peer<u64>>(keys: &[u64]) -> f32 {
    let cache = C::with_capacity(100_000);
    calls(&cache, &keys[..WARM_UP / 2]);
    let mut times = calls(&cache, &keys[WARM_UP / 2..WARM_UP]);
    let rank = times.len() - times.len() / 10_000;
    *times.select_nth_unstable_by(rank, f32::total_cmp).1
}

/// The longest call of a seeded cache from its first request on, and the cache's last setting.
fn longest(new: impl Fn() -> Ours<u64>, keys: &[u64]) -> (f32, Setting) {
    let mut cache = new();
    let mut shortest = calls(&cache, keys);
    for _ in 1..REPEATS {
        cache = new();
        let times = calls(&cache, keys);
        assert_eq!(times.len(), shortest.len(), "a seeded cache repeats itself");
        shortest.iter_mut().zip(times).for_each(|(shortest, time)| *shortest = shortest.min(time));
    }
    (shortest.into_iter().fold(0.0, f32::max), cache.stats().setting())
}

fn main() {
    println!(
        "| Load | Capacity | Threads | Cost, median round | Cost, all rounds |\n|---|--:|--:|--:|--:|"
    );
    for capacity in [100_000, 1000] {
        let mut ratios = Vec::new();
        for (name, exponent, multiple) in LOADS {
            let keys = draw(exponent, multiple, capacity);
            ratios.extend([1, 2].map(|threads| cost(name, capacity, &keys, threads, 1)));
        }
        let mean = geometric_mean(ratios.into_iter());
        println!("| **Geometric mean** | {capacity} | | | **{:+.0}%** |", 100.0 * (mean - 1.0));
    }
    for &(name, exponent, multiple) in &LOADS[1..] {
        let keys = draw(exponent, multiple, 100_000);
        cost(&format!("{name}, long run"), 100_000, &keys, 1, LONG_RUN);
    }

    let keys = zipf(0.8, 10_000_000, WARM_UP);
    println!("\n| Cache | 99.99th percentile of a call, µs |\n|---|--:|");
    let tails = [tail::<Ours<u64>>, tail::<Quick<u64>>, tail::<Moka<u64>>, tail::<Ufo<u64>>];
    let rounds: Vec<[f32; 4]> = (0..3).map(|_| tails.map(|tail| tail(&keys))).collect();
    for (at, name) in NAMES.iter().enumerate() {
        println!("| {name} | {:.1} |", common::median(rounds.iter().map(|round| round[at].into())));
    }

    println!("\n| Capacity | Longest call, µs | With no estimator, µs |\n|--:|--:|--:|");
    for capacity in [1000, 100_000] {
        let tuned = || Cache::builder().seed(1).capacity(capacity).build().expect("valid options");
        let (with, setting) = longest(tuned, &keys);
        let (without, _) = longest(|| untuned(capacity, setting), &keys);
        println!("| {capacity} | {with:.0} | {without:.0} |");
    }
}
