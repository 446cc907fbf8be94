//! One of the cache's calls beside another that does the same job.
//!
//! `cargo bench --bench calls`

mod common;

use std::error::Error;
use std::hint::black_box;
use std::time::Instant;

use checache::Cache;
use common::race::{Laps, REQUESTS, Runner, race, warm};
use common::{median, zipf};

const ENTRIES: u64 = 1_000_000;
const GROUP_SIZE: u64 = 10;
const ROUNDS: u64 = 15;
const CAPACITY: u64 = 80_000;
const HEATS: usize = 9;

/// The time of `remove_group` over that of `retain`, each for another group of one cache.
fn group_removal() -> Result<f64, Box<dyn Error>> {
    let cache = Cache::builder().capacity(ENTRIES).group_by(|key| key / GROUP_SIZE).build()?;
    (0..ENTRIES).for_each(|key: u64| _ = cache.insert(key, key));
    let time = |remove: &dyn Fn()| {
        let (entries, start) = (cache.len(), Instant::now());
        remove();
        let seconds = start.elapsed().as_secs_f64();
        assert_eq!((entries - cache.len()) as u64, GROUP_SIZE);
        seconds
    };
    Ok(median((0..ROUNDS).map(|round| {
        time(&|| cache.remove_group(&round))
            / time(&|| cache.retain(|key, _| key / GROUP_SIZE != ROUNDS + round))
    })))
}

/// The time of `fetch` with no options over that of `get_or_insert_with`. The two take turns on one cache, so
/// that where its memory lies favours neither, and each has requests of its own.
fn fetch() -> f64 {
    let (keys, mut laps) = (zipf(0.95, 900_000, REQUESTS), [Laps::default(), Laps::default()]);
    for _ in 0..HEATS {
        let cache = &Cache::<u64, u64>::new(CAPACITY);
        let runners: [Runner<u64>; 2] = [
            Box::new(|keys| {
                keys.iter().map(|&key| black_box(cache.fetch(key).or_load(|| 1)) as usize).sum()
            }),
            Box::new(|keys| {
                keys.iter()
                    .map(|&key| black_box(cache.get_or_insert_with(!key, || 1)) as usize)
                    .sum()
            }),
        ];
        runners.iter().for_each(|runner| warm(runner, &keys, 1));
        laps.iter_mut().zip(race(&runners, &keys, 1)).for_each(|(all, heat)| all.extend(heat));
    }
    laps[1].speed_over(&laps[0])
}

fn main() -> Result<(), Box<dyn Error>> {
    println!("| Call | Beside | Part of that call's time |\n|---|---|--:|");
    println!(
        "| `remove_group`, for 10 of a million entries | `retain` | 1/{:.0} |",
        group_removal()?.recip()
    );
    println!("| `fetch` with no options | `get_or_insert_with` | {:.2} |", fetch());
    Ok(())
}
