//! Requests a second, as a ratio to quick_cache in the same rounds.
//!
//! `cargo bench --bench throughput [-- --all] [--no-others] [--plot FILE]`

mod common;

use std::collections::HashMap;
use std::error::Error;
use std::hint::black_box;

use common::peers::{Foyer, Key, Moka, Ours, Peer, Quick, Scc, Ufo};
use common::race::{Laps, Runner, print_head, print_means, print_row, race, runner, warm};
use common::{LOADS, draw, has_flag, plot};

const NAMES: [&str; 7] =
    ["checache", "quick_cache", "moka", "scc", "foyer", "TinyUFO", "`HashMap`"];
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

/// Prints a row, and returns each cache's ratio. `everyone` adds the other peers, which take most
/// of the time, to the first heat.
fn cell<K: Key>(
    name: &str,
    capacity: u64,
    keys: &[K],
    fits: bool,
    threads: usize,
    everyone: bool,
) -> (String, Vec<f64>) {
    let peers = [
        ready::<K, Ours<K>>,
        ready::<K, Quick<K>>,
        ready::<K, Moka<K>>,
        ready::<K, Scc<K>>,
        ready::<K, Foyer<K>>,
        ready::<K, Ufo<K>>,
    ];
    let peers = if everyone { &peers[..] } else { &peers[..2] };
    let mut runners: Vec<_> =
        peers.iter().map(|ready| ready(capacity, keys, fits, threads)).collect();
    if fits && everyone {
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
    laps.resize_with(NAMES.len(), Laps::default);
    let label = format!("{name}, {threads} thread{}", if threads == 1 { "" } else { "s" });
    let ratios = print_row(&label, &laps);
    (label, ratios)
}

fn main() -> Result<(), Box<dyn Error>> {
    print_head(&NAMES);
    let (mut rows, everyone) = (Vec::new(), !has_flag("--no-others"));
    for (name, exponent, multiple) in LOADS {
        let keys = draw(exponent, multiple, CAPACITY);
        rows.extend(
            [1, 2].map(|threads| cell(name, CAPACITY, &keys, multiple < 1.0, threads, everyone)),
        );
    }
    print_means(&rows, NAMES.len());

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
    rows.iter_mut().for_each(|row| _ = row.1.pop());
    plot::draw("speed as a multiple of quick_cache's", &NAMES[..6], &rows)
}
