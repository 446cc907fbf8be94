//! Times several caches on the same keys, in turns, so that noise falls on all of them alike.

use std::sync::Barrier;
use std::time::Instant;

use super::peers::{Key, Peer};
use super::{geometric_mean, median};

pub const ROUNDS: usize = 9;
/// Requests in a round, and in all the rounds that only warm the caches.
pub const ROUND: usize = 500_000;
pub const WARM_UP: usize = 6 * ROUND;
pub const REQUESTS: usize = WARM_UP + ROUNDS * ROUND;

/// Serves the keys, and returns the hits.
pub type Runner<'a, K> = Box<dyn Fn(&[K]) -> usize + Sync + 'a>;

pub fn runner<'a, K: Key>(cache: impl Peer<K> + 'a) -> Runner<'a, K> {
    Box::new(move |keys| keys.iter().filter(|key| cache.request(key)).count())
}

/// One runner's rounds.
#[derive(Default)]
pub struct Laps {
    seconds: Vec<f64>,
    hits: usize,
}

impl Laps {
    /// The median, over the rounds, of its speed over that of `other` in the same round.
    pub fn speed_over(&self, other: &Self) -> f64 {
        median(self.seconds.iter().zip(&other.seconds).map(|(own, other)| other / own))
    }

    /// Adds the rounds of a later *heat*: a race of new caches. Where a cache's memory happens to
    /// lie moves its speed by a tenth, so one heat is not enough.
    pub fn extend(&mut self, later: Self) {
        self.seconds.extend(later.seconds);
        self.hits += later.hits;
    }

    pub fn total_seconds(&self) -> f64 {
        self.seconds.iter().sum()
    }

    /// The median, in millions of requests a second.
    pub fn rate(&self) -> f64 {
        ROUND as f64 / median(self.seconds.iter().copied()) / 1e6
    }

    pub fn hit_ratio(&self) -> f64 {
        self.hits as f64 / (self.seconds.len() * ROUND) as f64
    }
}

/// A row of a table: each cache's ratio to the second, which is quick_cache, with its hit ratio. A
/// cache with no laps has a blank.
pub fn print_row(label: &str, laps: &[Laps]) -> Vec<f64> {
    let ratio =
        |own: &Laps| if own.seconds.is_empty() { f64::NAN } else { own.speed_over(&laps[1]) };
    let cells = laps.iter().enumerate().map(|(at, own)| match (at, 100.0 * own.hit_ratio()) {
        (_, hits) if hits.is_nan() => String::new(),
        (1, hits) => format!("{:.1} M/s, {hits:.1}%", own.rate()),
        (_, hits) => format!("{:.2}, {hits:.1}%", ratio(own)),
    });
    println!("| {label} | {} |", Vec::from_iter(cells).join(" | "));
    laps.iter().map(ratio).collect()
}

pub fn print_head(names: &[&str]) {
    println!("| Cell | {} |\n|---|{}", names.join(" | "), "--:|".repeat(names.len()));
}

/// Each cache's mean, over the rows that it has.
pub fn print_means(rows: &[(String, Vec<f64>)], caches: usize) {
    let mean = |at: usize| {
        let own: Vec<f64> = rows.iter().map(|row| row.1[at]).filter(|it| !it.is_nan()).collect();
        if own.is_empty() {
            String::new()
        } else {
            format!("{:.2}", geometric_mean(own.into_iter()))
        }
    };
    println!("| **Geometric mean** | {} |", Vec::from_iter((0..caches).map(mean)).join(" | "));
}

/// The seconds from the first thread's start to the last one's end, and the hits.
fn lap<K: Sync>(runner: &Runner<K>, keys: &[K], threads: usize) -> (f64, usize) {
    let barrier = Barrier::new(threads);
    let run = |part| {
        barrier.wait();
        (Instant::now(), runner(part), Instant::now())
    };
    let parts: Vec<_> = std::thread::scope(|scope| {
        let parts = keys.chunks(keys.len().div_ceil(threads));
        let handles: Vec<_> = parts.map(|part| scope.spawn(move || run(part))).collect();
        handles.into_iter().map(|handle| handle.join().expect("no panic")).collect()
    });
    let (start, end) =
        (parts.iter().map(|part| part.0).min(), parts.iter().map(|part| part.2).max());
    let (start, end) = start.zip(end).expect("a thread ran");
    ((end - start).as_secs_f64(), parts.iter().map(|part| part.1).sum())
}

pub fn warm<K: Sync>(runner: &Runner<K>, keys: &[K], threads: usize) {
    lap(runner, &keys[..WARM_UP], threads);
}

/// Runs the keys after the warm-up, a round at a time. The order of the runners rotates.
pub fn race<K: Sync>(runners: &[Runner<K>], keys: &[K], threads: usize) -> Vec<Laps> {
    let mut all: Vec<Laps> = runners.iter().map(|_| Laps::default()).collect();
    for (round, keys) in keys[WARM_UP..].chunks(ROUND).enumerate() {
        for at in (0..runners.len()).map(|at| (at + round) % runners.len()) {
            let (seconds, hits) = lap(&runners[at], keys, threads);
            all[at].seconds.push(seconds);
            all[at].hits += hits;
        }
    }
    all
}
