//! Requests a second, as a ratio to quick_cache in the same rounds.
//!
//! `cargo bench --bench throughput [-- --all] [--plot FILE]`

mod common;

use std::collections::HashMap;
use std::error::Error;
use std::hint::black_box;

use common::peers::{Key, Moka, NAMES, Ours, Peer, Quick, Ufo};
use common::race::{REQUESTS, Runner, race, runner, warm};
use common::{LOADS, has_flag, plot, zipf};

const CAPACITY: u64 = 100_000;

/// A warm cache. If the keys all fit it has them all, so that the rounds only read.
fn ready<'a, K: Key, C: Peer<K> + 'a>(
    capacity: u64,
    keys: &[K],
    fits: bool,
    threads: usize,
) -> Runner<'a, K> {
    let runner = runner(C::with_capacity(capacity));
    if fits {
        runner(keys);
    } else {
        warm(&runner, keys, threads);
    }
    runner
}

/// Prints a row, and returns each cache's ratio.
fn cell<K: Key>(
    label: &str,
    capacity: u64,
    keys: &[K],
    fits: bool,
    threads: usize,
) -> (String, Vec<f64>) {
    let mut runners = vec![
        ready::<K, Ours<K>>(capacity, keys, fits, threads),
        ready::<K, Quick<K>>(capacity, keys, fits, threads),
        ready::<K, Moka<K>>(capacity, keys, fits, threads),
        ready::<K, Ufo<K>>(capacity, keys, fits, threads),
    ];
    if fits {
        let mut map = HashMap::with_hasher(ahash::RandomState::new());
        map.extend(keys.iter().map(|key| (key.clone(), 1_u64)));
        let hit = move |key: &K| black_box(map.get(key).copied()).is_some();
        runners.push(Box::new(move |keys| keys.iter().filter(|key| hit(key)).count()));
    }
    let laps = race(&runners, keys, threads);
    let ratios: Vec<f64> = laps.iter().map(|own| own.speed_over(&laps[1])).collect();
    let label = format!("{label}, {threads} thread{}", if threads == 1 { "" } else { "s" });
    let limit = ratios.get(4).map_or(String::new(), |ratio| format!("{ratio:.2}"));
    println!(
        "| {label} | {:.2} | {:.2} | {:.2} | {limit} | {:.1} | {:.1}% / {:.1}% |",
        ratios[0],
        ratios[2],
        ratios[3],
        laps[1].rate(),
        100.0 * laps[0].hit_ratio(),
        100.0 * laps[1].hit_ratio(),
    );
    (label, ratios)
}

fn main() -> Result<(), Box<dyn Error>> {
    println!(
        "| Cell | checache | moka | TinyUFO | `HashMap` | quick_cache, million/s | Hits, ours / quick_cache |"
    );
    println!("|---|--:|--:|--:|--:|--:|--:|");
    let draw = |exponent, multiple: f64, capacity: u64| {
        zipf(exponent, (multiple * capacity as f64) as u64, REQUESTS)
    };
    let mut rows = Vec::new();
    for (name, exponent, multiple) in LOADS {
        let keys = draw(exponent, multiple, CAPACITY);
        rows.extend([1, 2].map(|threads| cell(name, CAPACITY, &keys, multiple < 1.0, threads)));
    }
    let mean =
        |at: usize| (rows.iter().map(|row| row.1[at].ln()).sum::<f64>() / rows.len() as f64).exp();
    println!("| **Geometric mean** | **{:.2}** | {:.2} | {:.2} | | | |", mean(0), mean(2), mean(3));

    for (name, exponent, multiple) in LOADS.into_iter().filter(|_| has_flag("--all")) {
        let (keys, fits) = (draw(exponent, multiple, CAPACITY), multiple < 1.0);
        rows.push(cell(name, CAPACITY, &keys, fits, 16));
        let text: Vec<String> = keys.iter().map(|key| format!("user/{key:016x}")).collect();
        rows.push(cell(&format!("{name}, String"), CAPACITY, &text, fits, 2));
        for (size, capacity) in [("1,000", 1000), ("1 million", 1_000_000)] {
            rows.push(cell(
                &format!("{name}, {size}"),
                capacity,
                &draw(exponent, multiple, capacity),
                fits,
                2,
            ));
        }
    }
    plot::draw("speed as a multiple of quick_cache's", &NAMES, &rows)
}
