//! Times the [service's cache](crate::common::service).

use std::sync::atomic::Ordering::Relaxed;

use crate::common::race::{Laps, REQUESTS, WARM_UP, print_head, print_means, race, warm};
use crate::common::service::{LOADS, MAKERS, NAMES, Traffic};
use crate::{heats, is_wanted, threads_label};

/// Races new caches, the first `caches` of [`NAMES`]. Returns each one's laps and its byte hit ratio.
fn heat(traffic: &Traffic, caches: usize, threads: usize) -> Vec<(Laps, f64)> {
    let subjects = MAKERS[..caches].iter().map(|make| make(traffic));
    let (runners, missed): (Vec<_>, Vec<_>) =
        subjects.map(|it| (it.runner, it.missed_bytes)).unzip();
    runners.iter().for_each(|runner| warm(runner, &traffic.requests, threads));
    missed.iter().for_each(|bytes| bytes.store(0, Relaxed));
    let laps = race(&runners, &traffic.requests, threads);
    let requested: usize = traffic.requests[WARM_UP..].iter().map(|item| item.size).sum();
    let ratios = missed.iter().map(|bytes| 1.0 - bytes.load(Relaxed) as f64 / requested as f64);
    laps.into_iter().zip(ratios).collect()
}

pub fn print(with_others: bool) {
    print_head(&NAMES);
    let mut rows = Vec::new();
    for load in &LOADS {
        let traffic = std::cell::LazyCell::new(|| load.draw(REQUESTS));
        for threads in [1, 2] {
            let label = threads_label(load.name, threads);
            if !is_wanted(&label) {
                continue;
            }
            let mut all = heat(&traffic, if with_others { NAMES.len() } else { 2 }, threads);
            for _ in 1..heats() {
                all.iter_mut()
                    .zip(heat(&traffic, 2, threads))
                    .for_each(|(all, later)| all.0.extend(later.0));
            }
            let mut ratios = Vec::from_iter(all.iter().map(|own| own.0.speed_over(&all[1].0)));
            let cells = all.iter().enumerate().map(|(at, (laps, by_bytes))| {
                let speed = if at == 1 {
                    format!("{:.1} M/s", laps.rate())
                } else {
                    format!("{:.2}", ratios[at])
                };
                format!("{speed}, {:.1} / {:.1}%", 100.0 * laps.hit_ratio(), 100.0 * by_bytes)
            });
            println!("| {label} | {} |", Vec::from_iter(cells).join(" | "));
            ratios.resize(NAMES.len(), f64::NAN);
            rows.push((label, ratios));
        }
    }
    print_means(&rows, NAMES.len());
    println!();
}
