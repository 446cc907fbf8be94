//! Hit ratios from a cold start, beside other caches, LRU and the offline optimum.
//!
//! `cargo bench --features cli --bench hit_ratio [-- --traces FOLDER] [--plot FILE]`
//!
//! With no folder it runs generated traffic.

mod common;

use std::collections::{BTreeSet, HashMap, HashSet};
use std::error::Error;

use checache::model::Gaps;
use checache::trace::read::{Options, Reader};
use checache::trace::synthetic::Pattern;
use checache::{Cache, Setting};
use common::peers::{Moka, NAMES, Ours, Peer, Quick, Ufo};
use common::{option, plot};

/// A trace's capacities, as parts of its distinct keys.
const PARTS: [f64; 3] = [0.02, 0.08, 0.25];
/// Requests between two runs of moka's pending tasks.
const CATCH_UP: usize = 64;
/// `auto` hashes with a random key, so its figures are the mean of this many caches.
const RUNS: usize = 5;
const GENERATED_REQUESTS: usize = 2_000_000;

/// A name, the requests, and the capacities.
type Case = (String, Vec<u64>, Vec<u64>);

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

/// The hit ratio of `auto`, the gap from prediction to result, and the share of requests covered.
fn tuned(keys: &[u64], capacity: u64) -> [f64; 3] {
    let runs = [(); RUNS].map(|()| {
        let cache = Ours::new(capacity);
        let (hit_ratio, stats) = (hit_ratio(&cache, keys), cache.stats());
        let covered = stats.predicted_requests() as f64;
        let gap = (stats.predicted_hits() - stats.achieved_hits() as f64).abs() / covered;
        [hit_ratio, 100.0 * gap, 100.0 * covered / keys.len() as f64]
    });
    std::array::from_fn(|at| runs.iter().map(|run| run[at]).sum::<f64>() / RUNS as f64)
}

/// Rounds to two digits.
fn round(number: f64) -> u64 {
    let unit = 10_f64.powf(number.log10().floor() - 1.0).max(1.0);
    ((number / unit).round() * unit).max(1.0) as u64
}

fn traces(folder: &str) -> Result<Vec<Case>, Box<dyn Error>> {
    let entries = std::fs::read_dir(folder).map_err(|error| format!("{folder}: {error}"))?;
    let mut paths = entries.map(|entry| Ok(entry?.path())).collect::<std::io::Result<Vec<_>>>()?;
    paths.retain(|path| path.is_file() && path.extension().is_none_or(|ending| ending != "md"));
    paths.sort();
    let read = |path: &std::path::PathBuf| {
        let requests = Reader::open(path, &Options::default())?;
        let keys =
            requests.map(|request| Ok(request?.key)).collect::<Result<Vec<_>, Box<dyn Error>>>()?;
        let distinct = keys.iter().collect::<HashSet<_>>().len() as f64;
        let name = path.file_prefix().unwrap_or_default().to_string_lossy().into_owned();
        Ok((name, keys, PARTS.map(|part| round(part * distinct)).to_vec()))
    };
    paths.iter().map(read).collect()
}

fn generated() -> Result<Vec<Case>, Box<dyn Error>> {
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
    Ok(cases.into_iter().map(|(name, keys)| (name.into(), keys, vec![2000, 20_000])).collect())
}

fn print(label: &str, figures: &[f64]) {
    let cells: Vec<String> = figures.iter().map(|figure| format!("{figure:.1}")).collect();
    println!("| {label} | {} |", cells.join(" | "));
}

fn main() -> Result<(), Box<dyn Error>> {
    let cases = option("--traces").map_or_else(generated, |folder| traces(&folder))?;
    println!(
        "| Traffic, capacity | {} | LRU | Optimum | Prediction off by | Predicted requests, % |",
        NAMES.join(" | ")
    );
    println!("|---|{}", "--:|".repeat(8));
    let mut rows = Vec::new();
    for (name, keys, capacities) in &cases {
        for &capacity in capacities {
            let lru = Cache::builder().capacity(capacity).policy(Setting::lru().into()).shards(1);
            let [ours, gap, covered] = tuned(keys, capacity);
            let figures = [
                ours,
                hit_ratio(&Quick::with_capacity(capacity), keys),
                hit_ratio(&Moka::with_capacity(capacity), keys),
                hit_ratio(&Ufo::with_capacity(capacity), keys),
                hit_ratio(&lru.estimator(false).build()?, keys),
                optimum(keys, capacity),
                gap,
                covered,
            ];
            let label = format!("{name}, {capacity}");
            print(&label, &figures);
            rows.push((label, figures));
        }
    }
    let mean = |at: usize| rows.iter().map(|row| row.1[at]).sum::<f64>() / rows.len() as f64;
    print("**Mean**", &std::array::from_fn::<_, 8, _>(mean));
    let wins = rows.iter().filter(|row| row.1[0] >= row.1[1]).count();
    let worst = rows.iter().map(|row| row.1[0] - row.1[4]).fold(f64::INFINITY, f64::min);
    println!(
        "\nAt or above quick_cache in {wins} of {} rows. Worst row against LRU: {worst:+.1}.",
        rows.len()
    );

    let gain = |(label, figures): (String, [f64; 8])| {
        (label, figures[..4].iter().map(|own| own - figures[4]).collect())
    };
    plot::draw(
        "hit ratio, in points above LRU",
        &NAMES,
        &rows.into_iter().map(gain).collect::<Vec<_>>(),
    )
}
