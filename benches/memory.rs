//! Heap bytes for each entry of `u64` to `u64`, after traffic that fills the meta-caches.
//!
//! `cargo bench --bench memory [-- --plot FILE]`

mod common;

use std::alloc::System;
use std::error::Error;

use common::peers::{Moka, NAMES, Ours, Peer, Quick, Ufo};
use common::{LOADS, plot, service, zipf};
use stats_alloc::{INSTRUMENTED_SYSTEM, StatsAlloc};

#[global_allocator]
static HEAP: &StatsAlloc<System> = &INSTRUMENTED_SYSTEM;

/// Requests for each entry. Even the longest meta-caches are full well before the end.
const REQUESTS_PER_ENTRY: usize = 25;

fn heap() -> f64 {
    let stats = HEAP.stats();
    stats.bytes_allocated as f64 - stats.bytes_deallocated as f64
}

fn measure<C: Peer<u64>>(new: fn(u64) -> C, capacity: u64, keys: &[u64]) -> f64 {
    let before = heap();
    let cache = new(capacity);
    keys.iter().for_each(|key| _ = cache.request(key));
    cache.catch_up();
    (heap() - before) / capacity as f64
}

/// With a seed, the tuner has the time that a service would give it, and so keeps its full sample.
fn seeded(capacity: u64) -> Ours<u64> {
    Ours::builder().seed(1).capacity(capacity).build().expect("valid options")
}

/// Prints what the service's cache takes for an entry, beside what its key and its value point to.
fn print_own_bytes() {
    /// The two counts before the bytes of an `Arc<[u8]>`.
    const ARC_HEADER: f64 = 2.0 * size_of::<usize>() as f64;
    const REQUESTS: usize = 2_000_000;
    println!("| The service's cache | {} |\n|---|--:|--:|--:|--:|", service::NAMES.join(" | "));
    for load in &service::LOADS {
        let traffic = load.draw(REQUESTS);
        let cells = service::MAKERS.map(|make| {
            let before = heap();
            let subject = make(&traffic);
            (subject.runner)(&traffic.requests);
            let (entries, weight) = (subject.contents)();
            format!("{:.0}", (heap() - before - weight as f64) / entries as f64 - ARC_HEADER)
        });
        println!("| {} | {} |", load.name, cells.join(" | "));
    }
    println!();
}

fn main() -> Result<(), Box<dyn Error>> {
    print_own_bytes();
    println!(
        "| Load, capacity | {} | Ours over quick_cache |\n|---|--:|--:|--:|--:|--:|",
        NAMES.join(" | ")
    );
    let mut rows = Vec::new();
    // The load with the most misses leaves the most to remember.
    let (name, exponent, multiple) = LOADS[2];
    for capacity in [100_000, 300_000, 1_000_000] {
        let keys =
            zipf(exponent, multiple as u64 * capacity, REQUESTS_PER_ENTRY * capacity as usize);
        let bytes @ [ours, quick, moka, ufo] = [
            measure(seeded, capacity, &keys),
            measure(Quick::with_capacity, capacity, &keys),
            measure(Moka::with_capacity, capacity, &keys),
            measure(Ufo::with_capacity, capacity, &keys),
        ];
        let label = format!("{name}, {capacity}");
        println!(
            "| {label} | {ours:.0} | {quick:.0} | {moka:.0} | {ufo:.0} | {:.2} |",
            ours / quick
        );
        rows.push((label, bytes.to_vec()));
    }
    plot::draw("heap bytes for each entry", &NAMES, &rows)
}
