//! Hit ratios by requests and by bytes, where each entry weighs its size.

use checache::trace::Request;
use checache::{Builder, Objective, Setting};
use quick_cache::Weighter;

use crate::common::peers::{Moka, Peer};
use crate::{CATCH_UP, RUNS, SHARDS_OF_64_CORES, Trace, means, replay, service};

#[derive(Clone)]
struct BySize;

impl Weighter<u64, u64> for BySize {
    fn weight(&self, _: &u64, &size: &u64) -> u64 {
        size
    }
}

/// In percent, by requests and by bytes. `serve` says whether a request hit.
fn ratios(requests: &[Request], mut serve: impl FnMut(usize, Request) -> bool) -> [f64; 2] {
    let hits: Vec<_> = (0..).zip(requests).filter(|&(at, &request)| serve(at, request)).collect();
    let bytes: u64 = requests.iter().map(|request| request.size).sum();
    let hit: u64 = hits.iter().map(|(_, request)| request.size).sum();
    [100.0 * hits.len() as f64 / requests.len() as f64, 100.0 * hit as f64 / bytes as f64]
}

/// Both ratios of checache, as the mean of several caches to which `choose` gives their options.
fn ours(
    requests: &[Request],
    capacity: u64,
    choose: impl Fn(Builder<u64, u64>) -> Builder<u64, u64>,
) -> [f64; 2] {
    let run = |_| {
        let (builder, clock) = service(capacity);
        let cache = choose(builder.weigher(|_, &size| size)).build().expect("valid options");
        (String::new(), ratios(requests, |_, it| replay(&cache, &clock, it)))
    };
    means(&Vec::from_iter((0..RUNS).map(run)))
}

/// Both ratios of each column.
fn row(requests: &[Request], capacity: u64) -> [f64; 12] {
    let entries = capacity * requests.len() as u64 / requests.iter().map(|it| it.size).sum::<u64>();
    let quick = quick_cache::sync::Cache::with_weighter(entries as usize, capacity, BySize);
    let quick = ratios(requests, |_, Request { key, size }| {
        quick.get(&key).ok_or_else(|| quick.insert(key, size)).is_ok()
    });
    let moka = Moka::builder().max_capacity(capacity).weigher(|_, &size| size as u32).build();
    let moka = ratios(requests, |at, Request { key, size }| {
        if at % CATCH_UP == 0 {
            moka.catch_up();
        }
        moka.get(&key).ok_or_else(|| moka.insert(key, size)).is_ok()
    });
    let default = ours(requests, capacity, |it| it);
    let [by_requests, by_bytes] = [Objective::Requests, Objective::Bytes]
        .map(|objective| ours(requests, capacity, |it| it.objective(objective)));
    let lru = ours(requests, capacity, |it| it.policy(Setting::lru().into()).estimator(false));
    let columns = [default, quick, moka, lru, by_requests, by_bytes];
    std::array::from_fn(|at| columns.as_flattened()[at])
}

fn print(label: &str, figures: &[f64]) {
    let cells = figures.chunks(2).map(|both| format!("{:.1} / {:.1}", both[0], both[1]));
    println!("| {label} | {} |", Vec::from_iter(cells).join(" | "));
}

pub fn compare(traces: &[Trace]) {
    println!("| Trace, capacity | checache | quick_cache | moka | LRU | `Requests` | `Bytes` |");
    println!("|---|{}", "--:|".repeat(6));
    let (mut rows, mut on_many_cores) = (Vec::new(), Vec::new());
    for Trace { name, requests, capacities } in traces {
        for &capacity in capacities {
            let (label, figures) = (format!("{name}, {capacity}"), row(requests, capacity));
            print(&label, &figures);
            on_many_cores.push((
                label.clone(),
                ours(requests, capacity, |it| it.shards(SHARDS_OF_64_CORES)),
            ));
            rows.push((label, figures));
        }
    }
    print("**Mean**", &means(&rows));
    let [by_requests, by_bytes] = means(&on_many_cores);
    println!("\nWith the shards of 64 cores: {by_requests:.1} / {by_bytes:.1}.");
}
