//! What the estimator and the tuner cost, and how long single calls take.
//!
//! `cargo bench --bench tuning`

mod common;

use std::time::{Duration, Instant};

use checache::{Cache, ManualClock, Setting};
use common::peers::{Moka, NAMES, Ours, Peer, Quick, Ufo};
use common::race::{Laps, ROUND, ROUNDS, Runner, WARM_UP, race, runner};
use common::{LOADS, draw, zipf};

/// The cost is small beside the noise, and takes many heats to show.
const HEATS: usize = 15;
/// The requests in a second of a busy service.
const SERVICE: f64 = 100_000.0;
/// Runs of the same calls. A call's shortest time is free of interrupts and preemption.
const REPEATS: usize = 3;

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

/// The seconds that new caches take with `auto`, and with the same settings and no estimator. With
/// a pace, `auto` has a clock that moves as if that many requests came in a second.
fn seconds(capacity: u64, keys: &[u64], threads: usize, pace: Option<f64>) -> [f64; 2] {
    let mut laps = [Laps::default(), Laps::default()];
    for _ in 0..if pace.is_some() { 1 } else { HEATS } {
        let (mut builder, clock) = (Cache::builder().capacity(capacity), ManualClock::new());
        if pace.is_some() {
            builder = builder.clock(&clock);
        }
        let tuned = builder.build().expect("valid options");
        let serve = runner(tuned.clone());
        let paced = move |keys: &[u64]| {
            clock.advance(Duration::from_secs_f64(keys.len() as f64 / pace.unwrap_or(f64::MAX)));
            serve(keys)
        };
        let in_steps: Runner<u64> = Box::new(move |keys| keys.chunks(1000).map(&paced).sum());
        let heat = race(&[in_steps, twin(tuned)], keys, threads);
        laps.iter_mut().zip(heat).for_each(|(all, heat)| all.extend(heat));
    }
    laps.map(|laps| laps.total_seconds())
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
    println!("| Load | Capacity | Saturated, 1 thread | 2 threads | Of a core, in a service |");
    println!("|---|--:|--:|--:|--:|");
    for capacity in [500, 100_000, 1_000_000] {
        for (name, exponent, multiple) in LOADS {
            let keys = draw(exponent, multiple, capacity);
            let [one, two] = [1, 2].map(|threads| {
                let [with, without] = seconds(capacity, &keys, threads, None);
                100.0 * (with / without - 1.0)
            });
            let [with, without] = seconds(capacity, &keys, 1, Some(SERVICE));
            let share = 100.0 * (with - without) * SERVICE / (ROUNDS * ROUND) as f64;
            println!("| {name} | {capacity} | {one:+.0}% | {two:+.0}% | {share:.1}% |");
        }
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
