//! Hit ratios from a cold start, beside other caches, LRU and the offline optimum.
//!
//! `cargo bench --features cli --bench hit_ratio [-- --traces FOLDER] [--sized] [--plot FILE]`
//!
//! With no folder it runs generated traffic. `--sized` takes the traces with `-sized` in their
//! names, in place of the others.

#[path = "../common/mod.rs"]
mod common;
mod sized;

use std::collections::{BTreeSet, HashMap};
use std::error::Error;
use std::time::Duration;

use checache::model::Gaps;
use checache::trace::Request;
use checache::trace::read::{Options, Reader};
use checache::trace::synthetic::Pattern;
use checache::{Builder, Cache, ManualClock, Setting};
use common::peers::{Moka, NAMES, Ours, Peer, Quick, Ufo};
use common::{has_flag, option, plot};

/// A trace's capacities, as parts of its distinct keys.
const PARTS: [f64; 3] = [0.02, 0.08, 0.25];
/// Requests between two runs of moka's pending tasks.
const CATCH_UP: usize = 64;
/// `auto` hashes with a random key, so its figures are the mean of this many caches.
const RUNS: usize = 3;
/// The most shards that a machine with 64 cores gives a cache.
const SHARDS_OF_64_CORES: usize = 256;
const GENERATED_REQUESTS: usize = 2_000_000;

/// The time between two requests of a service: 20,000 come in a second.
const GAP: Duration = Duration::from_micros(50);

struct Trace {
    name: String,
    requests: Vec<Request>,
    capacities: Vec<u64>,
}

/// A cache whose clock runs as a service's does, however fast the replay is.
fn service(capacity: u64) -> (Builder<u64, u64>, ManualClock) {
    let clock = ManualClock::new();
    (Cache::builder().capacity(capacity).clock(&clock), clock)
}

/// Returns whether the request hit.
fn replay(cache: &Ours<u64>, clock: &ManualClock, Request { key, size }: Request) -> bool {
    clock.advance(GAP);
    cache.get(&key).ok_or_else(|| cache.insert(key, size)).is_ok()
}

fn hit_ratio(cache: &impl Peer<u64>, keys: &[u64]) -> f64 {
    let mut hits = 0;
    for keys in keys.chunks(CATCH_UP) {
        hits += keys.iter().filter(|key| cache.request(key)).count();
        cache.catch_up();
    }
    100.0 * hits as f64 / keys.len() as f64
}

/// Belady's policy: store every key, and evict the one whose next request is furthest off.
fn optimum(keys: &[u64], capacity: u64) -> f64 {
    let mut seen = HashMap::new();
    let next = |(at, key)| seen.insert(key, at).unwrap_or(keys.len() + at);
    let nexts: Vec<usize> = keys.iter().enumerate().rev().map(next).collect();
    let (mut held, mut hits) = (BTreeSet::new(), 0);
    for (at, &next) in nexts.iter().rev().enumerate() {
        if held.remove(&at) {
            hits += 1;
        } else if held.len() as u64 == capacity {
            held.pop_last();
        }
        held.insert(next);
    }
    100.0 * f64::from(hits) / keys.len() as f64
}

/// The hit ratio of `auto` in a service, with the shards of this machine or with up to this many.
fn tuned(requests: &[Request], capacity: u64, shards: Option<usize>) -> f64 {
    let hits = |_| {
        let (builder, clock) = service(capacity);
        let cache =
            shards.into_iter().fold(builder, Builder::shards).build().expect("valid options");
        requests.iter().filter(|&&request| replay(&cache, &clock, request)).count()
    };
    100.0 * (0..RUNS).map(hits).sum::<usize>() as f64 / (RUNS * requests.len()) as f64
}

/// Rounds to two digits.
fn round(number: f64) -> u64 {
    let unit = 10_f64.powf(number.log10().floor() - 1.0).max(1.0);
    ((number / unit).round() * unit).max(1.0) as u64
}

fn traces(folder: &str) -> Result<Vec<Trace>, Box<dyn Error>> {
    let entries = std::fs::read_dir(folder).map_err(|error| format!("{folder}: {error}"))?;
    let mut paths = entries.map(|entry| Ok(entry?.path())).collect::<std::io::Result<Vec<_>>>()?;
    paths.retain(|path| path.is_file() && path.extension().is_none_or(|ending| ending != "md"));
    let options = Options { weighted: has_flag("--sized"), ..Options::default() };
    let is_sized = |name: &std::ffi::OsStr| name.to_string_lossy().contains("-sized");
    paths.retain(|path| path.file_name().is_some_and(is_sized) == options.weighted);
    paths.sort();
    let read = |path: &std::path::PathBuf| {
        let requests = Reader::open(path, &options)?.collect::<Result<Vec<_>, _>>()?;
        let sizes: HashMap<_, _> = requests.iter().map(|it| (it.key, it.size)).collect();
        let footprint = sizes.values().sum::<u64>() as f64;
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        let name = name.split('.').next().unwrap_or_default().to_owned();
        Ok(Trace { name, requests, capacities: PARTS.map(|part| round(part * footprint)).to_vec() })
    };
    paths.iter().map(read).collect()
}

fn generated() -> Result<Vec<Trace>, Box<dyn Error>> {
    let catalogue = 200_000;
    let steady = Pattern::Zipf { exponent: 0.8, catalogue, gaps: Gaps::independent() };
    let bursty = Pattern::Zipf { exponent: 1.0, catalogue, gaps: Gaps::hyper(10.0)? };
    let patterns = [
        ("steady", steady),
        ("bursty", bursty),
        ("looping", Pattern::Loop { keys: 25_000 }),
        ("scanning", Pattern::Scan { exponent: 0.8, catalogue }),
    ];
    let mut cases = Vec::new();
    for (name, pattern) in patterns {
        cases.push((name, pattern.keys(1)?.take(GENERATED_REQUESTS).collect()));
    }
    // Five phases, each with keys of its own.
    let mut shifting = Vec::new();
    for (phase, pattern) in (0..5).zip([steady, bursty].iter().cycle()) {
        shifting.extend(
            pattern.keys(phase)?.take(GENERATED_REQUESTS / 5).map(|key| key + phase * catalogue),
        );
    }
    cases.push(("shifting", shifting));
    let trace = |(name, keys): (&str, Vec<u64>)| Trace {
        name: name.into(),
        requests: keys.into_iter().map(|key| Request { key, size: 1 }).collect(),
        capacities: vec![2000, 20_000],
    };
    Ok(cases.into_iter().map(trace).collect())
}

fn print(label: &str, figures: &[f64]) {
    let cells: Vec<String> = figures.iter().map(|figure| format!("{figure:.1}")).collect();
    println!("| {label} | {} |", cells.join(" | "));
}

/// The mean of each column.
fn means<const N: usize>(rows: &[(String, [f64; N])]) -> [f64; N] {
    std::array::from_fn(|at| rows.iter().map(|row| row.1[at]).sum::<f64>() / rows.len() as f64)
}

fn main() -> Result<(), Box<dyn Error>> {
    let cases = option("--traces").map_or_else(generated, |folder| traces(&folder))?;
    if cases.is_empty() || (has_flag("--sized") && option("--traces").is_none()) {
        return Err("no trace of that kind: --sized needs --traces and files named *-sized*".into());
    } else if has_flag("--sized") {
        sized::compare(&cases);
        return Ok(());
    }
    println!("| Traffic, capacity | {} | LRU | Optimum |", NAMES.join(" | "));
    println!("|---|{}", "--:|".repeat(6));
    let (mut rows, mut at_full_speed, mut on_many_cores) = (Vec::new(), 0.0, 0.0);
    for Trace { name, requests, capacities } in &cases {
        let keys: &Vec<u64> = &requests.iter().map(|request| request.key).collect();
        for &capacity in capacities {
            let lru = Cache::builder().capacity(capacity).policy(Setting::lru().into()).shards(1);
            at_full_speed += hit_ratio(&Ours::new(capacity), keys);
            on_many_cores += tuned(requests, capacity, Some(SHARDS_OF_64_CORES));
            let figures = [
                tuned(requests, capacity, None),
                hit_ratio(&Quick::with_capacity(capacity), keys),
                hit_ratio(&Moka::with_capacity(capacity), keys),
                hit_ratio(&Ufo::with_capacity(capacity), keys),
                hit_ratio(&lru.estimator(false).build()?, keys),
                optimum(keys, capacity),
            ];
            let label = format!("{name}, {capacity}");
            print(&label, &figures);
            rows.push((label, figures));
        }
    }
    print("**Mean**", &means(&rows));
    let wins = rows.iter().filter(|row| row.1[0] >= row.1[1]).count();
    let worst = rows.iter().map(|row| row.1[0] - row.1[4]).fold(f64::INFINITY, f64::min);
    println!(
        "\nAt or above quick_cache in {wins} of {} rows. Worst row against LRU: {worst:+.1}.",
        rows.len()
    );
    println!("At full speed on the real clock: {:.1}.", at_full_speed / rows.len() as f64);
    println!("With the shards of 64 cores: {:.1}.", on_many_cores / rows.len() as f64);

    let gain = |(label, figures): (String, [f64; 6])| {
        (label, figures[..4].iter().map(|own| own - figures[4]).collect())
    };
    plot::draw(
        "hit ratio, in points above LRU",
        &NAMES,
        &rows.into_iter().map(gain).collect::<Vec<_>>(),
    )
}
