//! The instructions of a call, counted by callgrind, as a ratio to quick_cache's. It fails if they
//! are too many. Unlike a time, the count does not depend on what else the machine is doing.
//!
//! `cargo bench --bench instructions`, which needs valgrind.

use std::error::Error;
use std::hint::black_box;
use std::process::Command;

const CAPACITY: u64 = 20_000;
const CALLS: u64 = 1_000_000;
/// Each kind of call, and the highest ratio that passes.
const LIMITS: [(&str, f64); 3] = [("hit", 1.3), ("miss", 1.1), (WEIGHTED, 1.9)];
const WEIGHTED: &str = "request with weights";
const HEAVIEST: u64 = 4096;

/// The only function in which callgrind counts.
#[inline(never)]
fn counted(keys: &[u64], request: &impl Fn(u64) -> bool) -> u64 {
    keys.iter().filter(|&&key| request(key)).count() as u64
}

/// `request` gets a key, inserts it on a miss, and says whether it hit.
fn run(kind: &str, request: impl Fn(u64) -> bool, holds: impl Fn(u64) -> bool) {
    let filled = 5 * CAPACITY;
    (0..filled).for_each(|key| _ = request(key));
    let held: Vec<u64> = (0..filled).filter(|&key| holds(key)).collect();
    let mut random = fastrand::Rng::with_seed(1);
    let (keys, hits): (Vec<u64>, _) = match kind {
        "hit" => ((0..CALLS).map(|_| held[random.usize(..held.len())]).collect(), CALLS),
        _ => ((filled..filled + CALLS).collect(), 0),
    };
    // The first hits on new entries are not what most hits are.
    (0..3).for_each(|_| held.iter().for_each(|&key| assert!(request(key))));
    assert_eq!(counted(&keys, &request), hits);
}

fn weight(key: &u64) -> u64 {
    1 + (key >> 20) % HEAVIEST
}

#[derive(Clone)]
struct Weighter;

impl quick_cache::Weighter<u64, u64> for Weighter {
    fn weight(&self, key: &u64, _: &u64) -> u64 {
        weight(key)
    }
}

/// Counts Zipf requests to a warm cache, of which about three in four hit.
fn run_weighted(request: impl Fn(u64) -> bool) {
    const EXPONENT: f64 = 0.95;
    let (mut random, top) =
        (fastrand::Rng::with_seed(1), (12.0 * CAPACITY as f64).powf(1.0 - EXPONENT));
    let mut draw = || (1.0 + random.f64() * (top - 1.0)).powf((1.0 - EXPONENT).recip()) as u64;
    let keys = Vec::from_iter((0..2 * CALLS).map(|_| draw().wrapping_mul(0x9e37_79b9_7f4a_7c15)));
    let (warming, keys) = keys.split_at(CALLS as usize);
    warming.iter().for_each(|&key| _ = request(key));
    let hits = counted(keys, &request);
    assert!((72..78).contains(&(100 * hits / CALLS)), "{hits} hits");
}

fn run_one(cache: &str, kind: &str) -> Result<(), Box<dyn Error>> {
    macro_rules! run {
        ($cache:ident) => {{
            let miss = |key| ($cache.insert(key, key), false).1;
            let request = |key| black_box($cache.get(&key)).is_some() || miss(key);
            match kind {
                WEIGHTED => run_weighted(request),
                _ => run(kind, request, |key| $cache.peek(&key).is_some()),
            }
        }};
    }
    let total_weight = CAPACITY * HEAVIEST / 2;
    if cache == "checache" {
        let builder = || {
            let builder = checache::Cache::<u64, u64>::builder().seed(1).shards(16);
            match kind {
                WEIGHTED => builder.capacity(total_weight).weigher(|key, _| weight(key)),
                _ => builder.capacity(CAPACITY),
            }
        };
        let start = builder().build()?.stats().setting();
        let cache = builder().policy(start.into()).estimator(false).build()?;
        run!(cache);
    } else if kind == WEIGHTED {
        let cache =
            quick_cache::sync::Cache::with_weighter(CAPACITY as usize, total_weight, Weighter);
        run!(cache);
    } else {
        let cache = quick_cache::sync::Cache::<u64, u64>::new(CAPACITY as usize);
        run!(cache);
    }
    Ok(())
}

fn count(cache: &str, kind: &str) -> Result<f64, Box<dyn Error>> {
    let output = Command::new("valgrind")
        .args(["--tool=callgrind", "--callgrind-out-file=/dev/null", "--toggle-collect=*::counted"])
        .arg(std::env::current_exe()?)
        .args(["--run", cache, kind])
        .output()
        .map_err(|error| format!("valgrind did not start: {error}"))?;
    let log = String::from_utf8_lossy(&output.stderr);
    let total = log.lines().find_map(|line| line.split("Collected :").nth(1)?.trim().parse().ok());
    let total: u64 = total.filter(|&it| it > CALLS && output.status.success()).ok_or(&*log)?;
    Ok(total as f64 / CALLS as f64)
}

fn main() -> Result<(), Box<dyn Error>> {
    let arguments: Vec<String> = std::env::args().skip_while(|it| it != "--run").collect();
    if let [_, cache, kind] = &arguments[..] {
        return run_one(cache, kind);
    }
    println!("| Call | checache | quick_cache | Ratio | Limit |\n|---|--:|--:|--:|--:|");
    let mut passed = true;
    for (kind, limit) in LIMITS {
        let (ours, theirs) = (count("checache", kind)?, count("quick_cache", kind)?);
        println!("| {kind} | {ours:.0} | {theirs:.0} | {:.2} | {limit} |", ours / theirs);
        passed &= ours <= limit * theirs;
    }
    if passed { Ok(()) } else { Err("a call takes too many instructions".into()) }
}
