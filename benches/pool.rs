//! The speed of a pool's members, over that of caches with the same room and no pool.
//!
//! `cargo bench --bench pool`

mod common;

use checache::{Cache, Pool};
use common::peers::{Ours, Peer};
use common::race::{Laps, REQUESTS, Runner, race, warm};
use common::{LOADS, zipf};

/// The difference is small beside the noise, and takes many heats to show.
const HEATS: usize = 16;
const ROOM: u64 = 40_000;
const MEMBERS: u64 = 2;

/// Each cache gets its part of the keys.
fn runner<'a>(build: &dyn Fn() -> Ours<u64>) -> Runner<'a, u64> {
    let caches = [(); MEMBERS as usize].map(|()| build());
    Box::new(move |keys| {
        keys.iter().filter(|&key| caches[(key % MEMBERS) as usize].request(key)).count()
    })
}

fn main() {
    println!("| Load | 1 thread | 2 threads |\n|---|--:|--:|");
    for (name, exponent, multiple) in LOADS {
        let keys = zipf(exponent, (multiple * (MEMBERS * ROOM) as f64) as u64, REQUESTS);
        let [one, two] = [1, 2].map(|threads| {
            let mut laps = [Laps::default(), Laps::default()];
            for heat in 0..HEATS {
                let pool = Pool::new(MEMBERS * ROOM);
                let member = || Cache::builder().pool(&pool).build().expect("valid options");
                let builders: [&dyn Fn() -> Ours<u64>; 2] = [&member, &|| Cache::new(ROOM)];
                // Each kind is first in half the heats, since that decides where its memory lies.
                let order = [heat % 2, 1 - heat % 2];
                let runners = order.map(|kind| runner(builders[kind]));
                runners.iter().for_each(|runner| warm(runner, &keys, threads));
                for (kind, heat) in order.into_iter().zip(race(&runners, &keys, threads)) {
                    laps[kind].extend(heat);
                }
            }
            laps[0].speed_over(&laps[1])
        });
        println!("| {name} | {one:.2} | {two:.2} |");
    }
}
