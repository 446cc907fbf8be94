//! Requests a second, as a ratio to quick_cache in the same rounds.
//!
//! `cargo bench --bench throughput [-- --all] [--plot FILE]`

mod common;

use std::collections::HashMap;
use std::error::Error;
use std::hint::black_box;

use common::peers::{Key, Moka, NAMES, Ours, Peer, Quick, Ufo};
use common::race::{Runner, race, runner, warm};
use common::{LOADS, draw, geometric_mean, has_flag, plot};

const CAPACITY: u64 = 100_000;
const HEATS: usize = 5;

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

/// Prints a row, and returns each cache's ratio. `everyone` adds moka and TinyUFO, which take most
/// of the time, to the first heat.
fn cell<K: Key>(
    name: &str,
    capacity: u64,
    keys: &[K],
    fits: bool,
    threads: usize,
    everyone: bool,
) -> (String, Vec<f64>) {
    let peers =
        [ready::<K, Ours<K>>, ready::<K, Quick<K>>, ready::<K, Moka<K>>, ready::<K, Ufo<K>>];
    let peers = &peers[..if everyone { 4 } else { 2 }];
    let mut runners: Vec<_> =
        peers.iter().map(|ready| ready(capacity, keys, fits, threads)).collect();
    if fits {
        let mut map = HashMap::with_hasher(ahash::RandomState::new());
        // Not `extend`, which would size the table for every request.
        keys.iter().for_each(|key| _ = map.insert(key.clone(), 1_u64));
        let hit = move |key: &K| black_box(map.get(key).copied()).is_some();
        runners.push(Box::new(move |keys| keys.iter().filter(|key| hit(key)).count()));
    }
    let mut laps = race(&runners, keys, threads);
    drop(runners);
    for _ in 1..HEATS {
        let pair = [0, 1].map(|at| peers[at](capacity, keys, fits, threads));
        laps.iter_mut().zip(race(&pair, keys, threads)).for_each(|(all, heat)| all.extend(heat));
    }
    let mut ratios: Vec<f64> = laps.iter().map(|own| own.speed_over(&laps[1])).collect();
    let limit = ratios.split_off(peers.len()).pop();
    let shown = [ratios.first().copied(), ratios.get(2).copied(), ratios.get(3).copied(), limit];
    let shown = shown.map(|ratio| ratio.map_or(String::new(), |ratio| format!("{ratio:.2}")));
    let label = format!("{name}, {threads} thread{}", if threads == 1 { "" } else { "s" });
    let [ours, theirs] = [0, 1].map(|at| 100.0 * laps[at].hit_ratio());
    println!(
        "| {label} | {} | {:.1} | {ours:.1}% / {theirs:.1}% |",
        shown.join(" | "),
        laps[1].rate()
    );
    (label, ratios)
}

fn main() -> Result<(), Box<dyn Error>> {
    println!(
        "| Cell | checache | moka | TinyUFO | `HashMap` | quick_cache, million/s | Hits, ours / quick_cache |"
    );
    println!("|---|--:|--:|--:|--:|--:|--:|");
    let mut rows = Vec::new();
    for (name, exponent, multiple) in LOADS {
        let keys = draw(exponent, multiple, CAPACITY);
        rows.extend(
            [1, 2].map(|threads| cell(name, CAPACITY, &keys, multiple < 1.0, threads, true)),
        );
    }
    let mean = |at: usize| geometric_mean(rows.iter().map(|row| row.1[at]));
    println!("| **Geometric mean** | **{:.2}** | {:.2} | {:.2} | | | |", mean(0), mean(2), mean(3));

    for (name, exponent, multiple) in LOADS.into_iter().filter(|_| has_flag("--all")) {
        let (keys, fits) = (draw(exponent, multiple, CAPACITY), multiple < 1.0);
        cell(name, CAPACITY, &keys, fits, 16, false);
        let text: Vec<String> = keys.iter().map(|key| format!("user/{key:016x}")).collect();
        cell(&format!("{name}, `String` keys"), CAPACITY, &text, fits, 2, false);
        for (size, capacity) in [("1,000", 1000), ("1 million", 1_000_000)] {
            let keys = draw(exponent, multiple, capacity);
            cell(&format!("{name}, capacity {size}"), capacity, &keys, fits, 2, false);
        }
    }
    plot::draw("speed as a multiple of quick_cache's", &NAMES, &rows)
}
